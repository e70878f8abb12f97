//! `status`.

use peerfill_node::overview::{COLUMNS, Overview, Row};
use serde::Deserialize;
use serde_json::Value;

use super::client::Target;
use super::{Outcome, output};

pub async fn run(target: Target) -> Outcome {
    let answer: Value = target.connect()?.get_json("/cluster/status", b"").await?;
    if target.json {
        return Ok(output::json(&answer)?);
    }
    let overview = Overview::deserialize(answer)?;
    let (cluster, verdict) = (overview.cluster.as_deref().unwrap_or("The ring"), overview.verdict());
    output::line(&format!("{cluster} is {verdict} at epoch {}, as {} sees it.", overview.epoch, overview.own_name))?;
    output::line(&overview.headlines().map(|(name, figure)| format!("{name}: {figure}")).join("   "))?;
    output::line("")?;
    output::table(COLUMNS, overview.nodes.iter().map(Row::cells))?;
    for sentence in overview.problems().into_iter().chain(overview.moves()) {
        output::line(&format!("{sentence}."))?;
    }
    Ok(())
}
