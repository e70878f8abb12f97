//! `/cluster` and `/stats`.

use std::sync::Arc;

use peerfill_node::node::Node;
use peerfill_node::ring::Health;
use peerfill_store::failure::FailureKind;
use peerfill_store::key::{GroupId, Key};
use serde_json::json;

use crate::front::response::{self, HttpResponse, Refusal};

pub fn owner(node: &Node, key: &Key<'_>) -> Result<HttpResponse, Refusal> {
    let none = || FailureKind::Unavailable.because("this node knows of no member yet; try again");
    Ok(response::json(&json!({"owner": node.owner_of(key).ok_or_else(none)?})))
}

pub async fn stats(node: &Arc<Node>, group: GroupId) -> HttpResponse {
    let totals = node.totals(group).await;
    let mut stats = json!({"keys": totals.usage.keys, "bytes": totals.usage.bytes});
    if totals.unreachable > 0 {
        stats["unreachable_members"] = totals.unreachable.into();
    }
    response::json(&stats)
}

pub fn nodes(node: &Node) -> HttpResponse {
    let view = node.view();
    let (membership, settled) = (view.ring.membership(), node.is_settled(&view));
    let status = |name| view.health(name).unwrap_or(Health::Up).as_word();
    let nodes: Vec<_> = membership
        .members
        .iter()
        .map(|member| json!({"name": member.name, "addr": member.address, "status": status(&member.name)}))
        .collect();
    let mut answer = json!({"self": node.name, "epoch": membership.epoch, "settled": settled, "node_count": nodes.len(), "nodes": nodes});
    if let problems @ [_, ..] = &node.problems.all()[..] {
        answer["problems"] = json!(problems);
    }
    response::json(&answer)
}
