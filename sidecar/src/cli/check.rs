//! `check`.

use std::path::{Path, PathBuf};

use anyhow::anyhow;
use peerfill_crds::document::{self, Document};
use peerfill_crds::{Membership, Settings};
use serde_json::json;

use super::input::open;
use super::outcome::{Outcome, Unmet};
use super::output;

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// The settings file to check, or - for stdin
    #[arg(required_unless_present = "members")]
    file: Option<PathBuf>,
    /// The membership file to check
    #[arg(long, value_name = "FILE")]
    members: Option<PathBuf>,
    /// Print JSON, for scripts
    #[arg(long)]
    json: bool,
}

pub(super) fn run(Flags { file, members, json }: &Flags) -> Outcome {
    let settings = file.iter().map(|path| read(path, "settings").map(describe_settings));
    let memberships =
        members.iter().map(|path| read(path, "membership").map(|membership| describe_membership(&membership)));
    let checked: Result<Vec<_>, _> = settings.chain(memberships).collect();
    match (&checked, json) {
        (Ok(findings), false) => findings.iter().try_for_each(|finding| output::line(finding))?,
        (Ok(_), true) => output::json(&json!({"valid": true}))?,
        (Err(Unmet::BadInput(error)), true) => output::json(&json!({"valid": false, "error": error.to_string()}))?,
        (Err(_), _) => {}
    }
    checked.map(drop)
}

fn read<D: Document>(path: &Path, what: &str) -> Result<D, Unmet> {
    let refuse = |cause: String| Unmet::BadInput(anyhow!("the {what} file {path:?} {cause}"));
    let (input, _) = open(path)?;
    let bytes = document::read_from(input).map_err(|error| refuse(error.to_string()))?;
    D::parse(&bytes).map_err(|error| {
        let is_membership = what == "settings" && Membership::parse(&bytes).is_ok();
        let hint = if is_membership { "; it is a valid membership file, so check it with --members" } else { "" };
        refuse(format!("{error}{hint}"))
    })
}

fn describe_settings(mut settings: Settings) -> String {
    if settings == Settings::default() {
        return "The file sets nothing, so every default applies.".to_owned();
    }
    settings.default_group_mut();
    let names: Vec<_> = settings.groups.iter().map(|group| group.name.as_str()).collect();
    format!("The settings are valid. Memory: {}. Groups: {}.", settings.memory(), names.join(", "))
}

fn describe_membership(membership: &Membership) -> String {
    format!("The membership is valid. Epoch: {}. Members: {}.", membership.epoch, membership.members.len())
}
