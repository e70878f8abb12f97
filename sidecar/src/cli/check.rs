//! `check`.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use peerfill_crds::document::{Document, DocumentError, MAX_BYTES};
use peerfill_crds::{Membership, Settings};
use serde_json::json;

use super::{Outcome, Unmet, open, output};

#[derive(clap::Args)]
pub struct Flags {
    /// The settings, or - for stdin
    #[arg(required_unless_present = "members")]
    file: Option<PathBuf>,
    /// A membership to check
    #[arg(long, value_name = "FILE")]
    members: Option<PathBuf>,
    /// Print JSON, for scripts
    #[arg(long)]
    json: bool,
}

pub fn run(Flags { file, members, json }: &Flags) -> Outcome {
    let settings = file.iter().map(|path| read(path, "settings").map(describe_settings));
    let lists = members.iter().map(|path| read(path, "membership").map(|membership| describe_list(&membership)));
    let checked: Result<Vec<_>, _> = settings.chain(lists).collect();
    match (&checked, json) {
        (Ok(findings), false) => findings.iter().try_for_each(|finding| output::line(finding))?,
        (Ok(_), true) => output::json(&json!({"valid": true}))?,
        (Err(Unmet::BadInput(error)), true) => output::json(&json!({"valid": false, "error": error.to_string()}))?,
        (Err(_), _) => {}
    }
    checked.map(drop)
}

fn read<D: Document>(path: &Path, what: &str) -> Result<D, Unmet> {
    let mut bytes = Vec::new();
    let read = open(path)?.0.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(DocumentError::from);
    read.and_then(|_| D::parse(&bytes)).map_err(|error| {
        let hint = match (what, Membership::parse(&bytes)) {
            ("settings", Ok(_)) => "; it is a sound membership, which --members checks",
            _ => "",
        };
        Unmet::BadInput(anyhow!("the {what} file {path:?} {error}{hint}"))
    })
}

fn describe_settings(mut settings: Settings) -> String {
    if settings == Settings::default() {
        return "The file sets nothing, so every default applies.".to_owned();
    }
    settings.default_group_mut();
    let names: Vec<_> = settings.groups.iter().map(|group| group.name.as_str()).collect();
    format!("The settings are sound. Memory: {}. Groups: {}.", settings.memory(), names.join(", "))
}

fn describe_list(membership: &Membership) -> String {
    format!("The membership is sound. Epoch: {}. Members: {}.", membership.epoch, membership.members.len())
}
