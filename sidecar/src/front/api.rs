//! The app API.

use std::sync::Arc;

use http::{Method, Request, StatusCode, Uri};
use hyper::body::Incoming;
use serde_json::json;

use super::request::{self, check_head, decode};
use super::response::{self, HttpResponse, Refusal};
use super::{Front, Port, admin};
use crate::command::Reply;
use crate::failure::{Failure, FailureKind};
use crate::key::{GroupId, Key};
use crate::node::Node;
use crate::ring::Health;

const ROUTES: &str = "/cache/{key}, /stats, /cluster/nodes and /cluster/owner/{key}, each also under /groups/{group}, and /health, /ready and /metrics";

/// The group, and the rest of the path.
fn split_group<'a>(node: &Node, path: &'a str) -> Result<(GroupId, &'a str), Failure> {
    let Some(rest) = path.strip_prefix("/groups/") else { return Ok((node.groups().default_id(), path)) };
    let (name, rest) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    Ok((node.groups().id(&String::from_utf8_lossy(&decode(name)?))?, rest))
}

fn key<'a>(node: &Node, group: GroupId, encoded: &'a str, uri: &Uri) -> Result<Key<'a>, Failure> {
    if uri.query().is_some() {
        return Err(FailureKind::BadInput
            .because("a query string after a key would be dropped; if the `?` is part of the key, write it as %3F"));
    }
    node.groups().key(group, decode(encoded)?)
}

/// Answers a GET that this node has the value for, with no future to allocate. All else goes to [`handle`].
pub fn answer_hit(front: &Front, request: &Request<Incoming>) -> Option<HttpResponse> {
    if front.port != Port::App || request.method() != Method::GET || check_head(request).is_err() {
        return None;
    }
    let (group, path) = split_group(&front.node, request.uri().path()).ok()?;
    let found = front.node.hit(&key(&front.node, group, path.strip_prefix("/cache/")?, request.uri()).ok()?)?;
    Some(response::value(request.method(), request.headers(), found).unwrap_or_else(response::refusal))
}

pub async fn handle(front: &Front, request: Request<Incoming>) -> Result<HttpResponse, Refusal> {
    let (node, uri) = (&front.node, request.uri());
    let (group, path) = split_group(node, uri.path())?;
    if let Some(encoded) = path.strip_prefix("/cache/") {
        let key = key(node, group, encoded, uri)?.to_static();
        return run(node, &key, request).await;
    }
    if let Some(encoded) = path.strip_prefix("/cluster/owner/") {
        Refusal::unless_reading(request.method())?;
        let none = || FailureKind::Unavailable.because("this node knows of no member yet; try again");
        return Ok(response::json(
            &json!({"owner": node.owner_of(&key(node, group, encoded, uri)?).ok_or_else(none)?}),
        ));
    }
    match path {
        "/stats" => {
            Refusal::unless_reading(request.method())?;
            let totals = node.totals(group).await;
            let mut stats = json!({"keys": totals.usage.keys, "bytes": totals.usage.bytes});
            if totals.unreachable > 0 {
                stats["unreachable_members"] = totals.unreachable.into();
            }
            Ok(response::json(&stats))
        }
        "/cluster/nodes" => Refusal::unless_reading(request.method()).map(|()| nodes(node)),
        "/health" | "/ready" | "/metrics" => admin::handle(front, request.method(), path),
        _ => Err(Refusal::no_route(ROUTES)),
    }
}

/// One request for one key, from whichever port.
pub async fn run(node: &Arc<Node>, key: &Key<'static>, request: Request<Incoming>) -> Result<HttpResponse, Refusal> {
    let (head, body) = request.into_parts();
    let command = request::command(node, key, &head.method, &head.headers, body).await?;
    match node.execute(key, command).await? {
        Reply::Value(found) => response::value(&head.method, &head.headers, found),
        Reply::Absent => Err(Refusal::absent()),
        Reply::Oversized => node.stream(key).await?.map(response::streamed).ok_or_else(Refusal::absent),
        Reply::Written { version } => Ok(response::written(version)),
        Reply::Deleted => Ok(response::empty(StatusCode::NO_CONTENT)),
    }
}

fn nodes(node: &Node) -> HttpResponse {
    let view = node.view();
    let (list, settled) = (view.ring.list(), node.is_settled(&view));
    let status = |name| match view.health(name) {
        Some(Health::Silent) => "silent",
        Some(Health::Down) => "down",
        _ => "up",
    };
    let nodes: Vec<_> = list
        .members
        .iter()
        .map(|member| json!({"name": member.name, "addr": member.address, "status": status(&member.name)}))
        .collect();
    response::json(
        &json!({"self": node.name, "epoch": list.epoch, "settled": settled, "node_count": nodes.len(), "nodes": nodes}),
    )
}
