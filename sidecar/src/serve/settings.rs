//! Keeping a running node on its settings file, and on the secrets that the file names.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::document;
use peerfill_crds::{Settings, settings_digest};
use peerfill_node::origin::Secrets;
use peerfill_node::{Node, Subject};
use tokio::sync::watch as channel;
use tokio::time::timeout;

use super::config::{Config, read_secrets};
use super::group_ports::GroupPorts;
use super::parser::Parser;
use super::watch::{Reading, watch};

const POLL: Duration = Duration::from_secs(1);

/// Settings, and the digest of the file that they came from, unless that file has yet to appear.
type Offer = (Arc<Settings>, Option<String>);

pub(super) fn follow(node: &Arc<Node>, config: &Config, ports: GroupPorts) {
    tokio::spawn(node.admin.clone().keep_noting_groups());
    let Some(file) = config.settings_file.clone() else { return };
    let first = Arc::new(config.settings.clone());
    let digest = (!file.is_absent()).then(|| settings_digest(&file.contents[0]));
    if digest.is_none() {
        let problem = "the settings file is missing or empty, so requests get 503 until it appears";
        tracing::warn!("{problem}");
        node.admin.problems().note(Subject::MissingSettings, problem);
    }
    let (offers, mut offered) = channel::channel((first.clone(), digest));
    // So that the first digest is reported at once.
    offered.mark_changed();
    let at_start = config.settings.read_at_start();
    let overrides = config.options.overrides();
    let admin = node.admin.clone();
    let mut parser = Parser::new(node.api.budget());
    let take = move |file: &Reading<1>| {
        let [bytes] = &file.contents;
        let settings = Arc::new(overrides.apply(parser.parse(bytes)?)?);
        // A command that failed leaves the file so after `>`, and to take it would drop every group.
        if file.was_written_in_place() && document::is_blank(bytes) && settings != offers.borrow().0 {
            return Err("it has been emptied; restore the settings, or write `{}` for the defaults".to_owned());
        }
        if settings.read_at_start() != at_start {
            tracing::info!(
                "settings other than `groups` and `refreshPool` have changed, and take effect at the next start"
            );
        }
        admin.problems().clear(|subject| subject == Subject::SettingsFile);
        offers.send_replace((settings, Some(settings_digest(bytes))));
        Ok(())
    };
    let admin = node.admin.clone();
    let report = move |cause: &str| {
        refuse(cause);
        let problem = "the settings file was rejected, and the last valid one stays in use; the node's log says why";
        admin.problems().note(Subject::SettingsFile, problem);
    };
    tokio::spawn(watch(file, POLL, take, report));
    let taken = (first, config.secrets.clone());
    tokio::spawn(keep_taking(node.clone(), offered, config.options.files.secrets_dir.clone(), taken, ports));
}

fn refuse(cause: &str) {
    tracing::error!(cause, "the settings file was rejected");
}

async fn keep_taking(
    node: Arc<Node>,
    mut offered: channel::Receiver<Offer>,
    folder: Option<PathBuf>,
    mut tried: (Arc<Settings>, Secrets),
    mut ports: GroupPorts,
) {
    let mut is_taken = true;
    while !matches!(timeout(POLL, offered.changed()).await, Ok(Err(_))) {
        let (settings, digest) = offered.borrow_and_update().clone();
        let folder = folder.clone();
        let with_secrets = move || (settings.clone(), read_secrets(&settings, folder.as_deref()));
        let Ok(latest) = tokio::task::spawn_blocking(with_secrets).await else { return };
        if latest != tried {
            let outcome = node.admin.change_settings(&latest.0, &latest.1).await;
            node.admin.problems().clear(|subject| subject == Subject::Groups);
            if let Err(cause) = outcome {
                refuse(cause);
                node.admin.problems().note(Subject::Groups, cause);
            }
            is_taken = outcome.is_ok();
            tried = latest;
        }
        ports.follow_groups().await;
        if let Some(digest) = digest.filter(|_| is_taken) {
            node.admin.problems().clear(|subject| subject == Subject::MissingSettings);
            node.admin.note_settings_file(digest);
        }
    }
}
