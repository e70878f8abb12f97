//! The membership, certificates and token that a running node follows. When one is refused, the last good one stays.

use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::Membership;
use peerfill_crds::document::Document;
use peerfill_node::{Admin, Node, Subject};

use super::config::Config;
use super::parser::Parser;
use super::watch::{FileSet, Reading, watch};

const MEMBERSHIP_POLL: Duration = Duration::from_millis(100);
const POLL: Duration = Duration::from_secs(1);

pub(super) fn follow_files(node: &Arc<Node>, config: &Config) {
    if let Some(file) = config.members_file.clone() {
        tokio::spawn(follow_membership(node.clone(), file));
    }
    if let Some(tls) = &config.tls {
        let current = tls.current.clone();
        let admin = node.admin.clone();
        if tls.files.is_absent() {
            let problem = "the certificates are missing, so the node cannot reach any member until they appear";
            tracing::warn!("{problem}");
            admin.problems().note(Subject::MissingCertificates, problem);
        }
        let renew = move |files: &Reading<3>| {
            current.renew(&files.contents)?;
            admin.problems().clear(|subject| subject == Subject::MissingCertificates);
            Ok(())
        };
        let report = |cause: &str| tracing::error!(cause, "the new certificates were rejected");
        tokio::spawn(watch(tls.files.clone(), POLL, renew, report));
    }
    if let Some(token) = &config.token {
        let current = token.current.clone();
        let renew = move |file: &Reading<1>| current.renew(&file.contents[0]);
        let report = |cause: &str| tracing::error!(cause, "the new token was rejected");
        tokio::spawn(watch(token.files.clone(), POLL, renew, report));
    }
}

async fn follow_membership(node: Arc<Node>, file: FileSet<1>) {
    let [path] = file.paths.clone();
    let report = |cause: &str| {
        node.api.metrics().ring.membership_errors.inc();
        let epoch = node.admin.view().ring.membership().epoch;
        tracing::error!(?path, epoch, cause, "the membership file was rejected, and the last valid one stays in use");
    };
    let mut parser = Parser::new(node.api.budget());
    let admin = node.admin.clone();
    watch(file, MEMBERSHIP_POLL, move |file| offer(&admin, parser.parse(&file.contents[0])?), report).await;
}

fn offer(admin: &Admin, membership: Membership) -> Result<(), String> {
    membership.check().map_err(|cause| format!("it is invalid: {cause}"))?;
    let view = admin.view();
    let epoch = membership.epoch;
    let has_same_names = membership.members.len() == view.ring.membership().members.len()
        && membership.members.iter().all(|member| view.ring.member(&member.name).is_some());
    if epoch == view.ring.membership().epoch && !has_same_names {
        return Err(format!(
            "it has the same epoch as this node's membership, but different members; raise `epoch` above {epoch}"
        ));
    }
    // A file that is merely behind is no fault: a peer or the operator was quicker.
    admin.offer(membership).map(drop).map_err(|error| error.to_string())
}
