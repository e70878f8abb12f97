//! The app API.

mod batch;
mod counters;
mod events;
mod json;
mod locks;

use std::borrow::Cow;
use std::sync::Arc;

use http::{Method, Request, StatusCode, Uri};
use hyper::body::Incoming;
use serde_json::json;

use super::body::Content;
use super::request::{self, check_head, decode};
use super::response::{self, HttpResponse, Refusal, X_LEASE};
use super::{Front, Port, admin, value};
use crate::command::{Command, Fetched, Read, Reply};
use crate::failure::{Failure, FailureKind};
use crate::key::{GroupId, Key};
use crate::node::Node;
use crate::ring::Health;
use crate::store::check_tag;

const ROUTES: &str = "/cache/{key}, /cache/_mget, /cache/_mset, /counters/{key}, /locks/{key}, /ratelimit/{key}, /tags/{tag}, /flush, /subscribe/{glob}, /stats, /cluster/nodes, /cluster/status and /cluster/owner/{key}, each also under /groups/{group}, and /health, /ready and /metrics";

/// The group, and the rest of the path.
fn split_group<'a>(node: &Node, path: &'a str) -> Result<(GroupId, &'a str), Failure> {
    let Some(rest) = path.strip_prefix("/groups/") else { return Ok((node.groups().default_id(), path)) };
    let (name, rest) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    Ok((node.groups().id(&String::from_utf8_lossy(&decode(name)?))?, rest))
}

fn decode_last<'a>(what: &str, encoded: &'a str, uri: &Uri) -> Result<Cow<'a, [u8]>, Failure> {
    if uri.query().is_some() {
        return Err(FailureKind::BadInput.because(format!(
            "a query string after a {what} would be dropped; if the `?` is part of the {what}, write it as %3F"
        )));
    }
    decode(encoded)
}

fn key<'a>(node: &Node, group: GroupId, encoded: &'a str, uri: &Uri) -> Result<Key<'a>, Failure> {
    node.groups().key(group, decode_last("key", encoded, uri)?)
}

fn tag<'a>(encoded: &'a str, uri: &Uri) -> Result<Cow<'a, [u8]>, Failure> {
    let tag = decode_last("tag", encoded, uri)?;
    check_tag(&tag).map(|()| tag)
}

/// The key that a well-formed `/cache/{key}` names.
pub fn key_of<'a>(node: &Node, uri: &'a Uri) -> Option<Key<'a>> {
    let (group, path) = split_group(node, uri.path()).ok()?;
    key(node, group, path.strip_prefix("/cache/")?, uri).ok()
}

/// Answers a GET that this node has the value for, with no future to allocate. All else goes to [`handle`].
pub fn answer_hit(front: &Front, request: &Request<Incoming>) -> Option<HttpResponse> {
    let is_plain_get = request.method() == Method::GET && !request.headers().contains_key(X_LEASE);
    if front.port != Port::App || !is_plain_get || check_head(request).is_err() {
        return None;
    }
    let found = front.node.hit(&key_of(&front.node, request.uri())?, &Read::plain(true))?;
    Some(value::whole(request.method(), request.headers(), found).unwrap_or_else(response::refusal))
}

pub async fn handle(front: &Front, request: Request<Incoming>) -> Result<HttpResponse, Refusal> {
    let (node, uri) = (&front.node, request.uri());
    let (group, path) = split_group(node, uri.path())?;
    let (method, own_key) = (request.method(), |encoded| key(node, group, encoded, uri).map(|key| key.to_static()));
    // The second part is `None` without a slash before it.
    let route = path.strip_prefix('/').unwrap_or(path);
    match route.split_once('/').map_or((route, None), |(route, rest)| (route, Some(rest))) {
        ("cache", Some(name @ ("_mget" | "_mset"))) if method == Method::POST => {
            decode_last("batch", name, uri)?;
            match name {
                "_mget" => Box::pin(batch::get(node, group, request)).await,
                _ => Box::pin(batch::set(node, group, request)).await,
            }
        }
        ("cache", Some(encoded)) => run(node, &own_key(encoded)?, request).await,
        ("counters", Some(encoded)) => Box::pin(counters::count(node, &own_key(encoded)?, request)).await,
        ("ratelimit", Some(encoded)) => Box::pin(counters::limit(node, &own_key(encoded)?, request)).await,
        ("locks", Some(encoded)) => Box::pin(locks::handle(front, &own_key(encoded)?, request)).await,
        ("subscribe", Some(encoded)) => {
            Refusal::unless(method, "GET")?;
            Box::pin(events::subscribe(front, group, &decode_last("glob", encoded, uri)?)).await
        }
        ("tags", Some(encoded)) => {
            Refusal::unless(method, "DELETE")?;
            node.purge(group, &tag(encoded, uri)?).await?;
            Ok(response::empty(StatusCode::NO_CONTENT))
        }
        ("flush", None) => {
            Refusal::unless(method, "POST")?;
            if uri.query().is_some() {
                let cause = "a flush empties its whole group and takes no query; name a group as /groups/{group}/flush";
                return Err(FailureKind::BadInput.because(cause).into());
            }
            Box::pin(node.flush(group)).await?;
            Ok(response::empty(StatusCode::NO_CONTENT))
        }
        ("cluster", Some(rest)) if let Some(encoded) = rest.strip_prefix("owner/") => {
            Refusal::unless_reading(method)?;
            let none = || FailureKind::Unavailable.because("this node knows of no member yet; try again");
            Ok(response::json(&json!({"owner": node.owner_of(&own_key(encoded)?).ok_or_else(none)?})))
        }
        ("cluster", Some("nodes")) => Refusal::unless_reading(method).map(|()| nodes(node)),
        ("cluster", Some("status")) => {
            Refusal::unless_reading(method)?;
            Ok(response::json(&Box::pin(node.overview()).await))
        }
        ("stats", None) => {
            Refusal::unless_reading(method)?;
            let totals = node.totals(group).await;
            let mut stats = json!({"keys": totals.usage.keys, "bytes": totals.usage.bytes});
            if totals.unreachable > 0 {
                stats["unreachable_members"] = totals.unreachable.into();
            }
            Ok(response::json(&stats))
        }
        ("health" | "ready" | "metrics", None) => admin::probe(front, method, path),
        _ => Err(Refusal::no_route(ROUTES)),
    }
}

/// One request for one key, from whichever port.
pub async fn run(node: &Arc<Node>, key: &Key<'static>, request: Request<Incoming>) -> Result<HttpResponse, Refusal> {
    let (head, body) = request.into_parts();
    let read = Read { awaits: request::awaits(&head), ..Read::plain(head.method == Method::GET) };
    let outcome = match head.method {
        Method::GET => match request::lease(&head.headers)? {
            Some(ttl) => Box::pin(node.get_or_lease(key, ttl)).await,
            None => node.execute(key, Command::Read(read.clone())).await,
        },
        Method::HEAD => node.execute(key, Command::Get { load: false }).await,
        Method::PUT => node.execute(key, request::put(node, key, &head.headers, body).await?).await,
        Method::DELETE => node.execute(key, Command::Delete { condition: request::condition(&head.headers)? }).await,
        _ => return Err(Refusal::wrong_method("GET, HEAD, PUT, DELETE")),
    };
    match outcome? {
        Reply::Value(found) => value::whole(&head.method, &head.headers, found),
        Reply::Fetched(Fetched { found, stream, .. }) => {
            value::respond(&head.method, &head.headers, &found, Content::of(node, key, &read, &found, stream))
        }
        Reply::Absent => Err(Refusal::absent()),
        Reply::Leased { token } => Err(Refusal::leased(token)),
        Reply::Written { version } => Ok(response::written(version)),
        Reply::Deleted => Ok(response::empty(StatusCode::NO_CONTENT)),
        _ => Err(Failure::panicked().into()),
    }
}

fn nodes(node: &Node) -> HttpResponse {
    let view = node.view();
    let (list, settled) = (view.ring.list(), node.is_settled(&view));
    let status = |name| view.health(name).unwrap_or(Health::Up).as_word();
    let nodes: Vec<_> = list
        .members
        .iter()
        .map(|member| json!({"name": member.name, "addr": member.address, "status": status(&member.name)}))
        .collect();
    response::json(
        &json!({"self": node.name, "epoch": list.epoch, "settled": settled, "node_count": nodes.len(), "nodes": nodes}),
    )
}
