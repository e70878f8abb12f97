//! `/cluster` and `/stats`.

use peerfill_node::Api;
use peerfill_node::api::Stats;
use peerfill_node::ring::Health;
use peerfill_store::failure::FailureKind;
use peerfill_store::key::{GroupId, Key};
use serde_json::json;

use crate::front::response::{self, HttpResponse, Refusal};

pub(super) fn owner(api: &Api, key: &Key<'_>) -> Result<HttpResponse, Refusal> {
    let none = || FailureKind::Unavailable.because("this node does not know any members yet; retry");
    Ok(response::json(&json!({"owner": api.owner_of(key).ok_or_else(none)?})))
}

pub(super) async fn stats(api: &Api, group: GroupId) -> HttpResponse {
    let totals = api.execute(Stats(group)).await;
    let mut stats = json!({"keys": totals.usage.keys, "bytes": totals.usage.bytes});
    if totals.unreachable > 0 {
        stats["unreachable_members"] = totals.unreachable.into();
    }
    response::json(&stats)
}

pub(super) fn nodes(api: &Api) -> HttpResponse {
    let view = api.view();
    let membership = view.ring.membership();
    let settled = api.is_settled(&view);
    let status = |name| view.health(name).unwrap_or(Health::Up).as_word();
    let nodes: Vec<_> = membership
        .members
        .iter()
        .map(|member| json!({"name": member.name, "addr": member.address, "status": status(&member.name)}))
        .collect();
    let mut answer = json!({"self": api.name(), "epoch": membership.epoch, "settled": settled, "node_count": nodes.len(), "nodes": nodes});
    if let problems @ [_, ..] = &api.problems()[..] {
        answer["problems"] = json!(problems);
    }
    response::json(&answer)
}
