//! `status`.

use peerfill_node::overview::{COLUMNS, Overview, Row};
use serde::Deserialize;
use serde_json::Value;

use super::client::Target;
use super::outcome::Outcome;
use super::output;

pub(super) async fn run(target: Target) -> Outcome {
    let answer: Value = target.connect()?.get_json("/cluster/status", b"").await?;
    if target.json {
        return Ok(output::json(&answer)?);
    }
    let overview = Overview::deserialize(answer)?;
    let cluster = overview.cluster.as_deref().unwrap_or("The ring");
    let verdict = overview.verdict();
    output::line(&format!("{cluster} is {verdict} at epoch {}, as seen by {}.", overview.epoch, overview.own_name))?;
    output::line(&overview.headlines().map(|(name, figure)| format!("{name}: {figure}")).join("   "))?;
    output::line("")?;
    output::table(COLUMNS, overview.nodes.iter().map(Row::cells))?;
    for sentence in overview.problems().into_iter().chain(overview.failovers()).chain(overview.moves()) {
        output::line(&format!("{sentence}."))?;
    }
    Ok(())
}
