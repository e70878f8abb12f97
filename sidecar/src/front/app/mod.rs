//! The app API's routes.

mod batch;
mod cache;
mod cluster;
mod counters;
mod events;
mod json;
mod locks;

use std::borrow::Cow;

pub use cache::{answer_hit, key_of, run};
use http::{Method, Request, StatusCode, Uri};
use hyper::body::Incoming;
use peerfill_node::Api;
use peerfill_node::api::{Flush, GetOverview, Purge};
use peerfill_store::check_tag;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::{GroupId, Key};

use super::request::decode;
use super::response::{self, HttpResponse, Refusal, X_LEASE};
use super::{Front, admin};

const ROUTES: &str = "/cache/{key}, /cache/_mget, /cache/_mset, /counters/{key}, /locks/{key}, /ratelimit/{key}, /tags/{tag}, /flush, /subscribe/{glob}, /stats, /cluster/nodes, /cluster/status and /cluster/owner/{key}, each also under /groups/{group}, and /health, /ready and /metrics";

/// The group, and the rest of the path.
fn split_group<'a>(api: &Api, path: &'a str) -> Result<(GroupId, &'a str), Failure> {
    let Some(rest) = path.strip_prefix("/groups/") else { return Ok((api.groups().default_id(), path)) };
    let (name, rest) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    Ok((api.groups().id(&String::from_utf8_lossy(&decode(name)?))?, rest))
}

fn decode_last<'a>(what: &str, encoded: &'a str, uri: &Uri) -> Result<Cow<'a, [u8]>, Failure> {
    if uri.query().is_some() {
        return Err(FailureKind::BadInput.because(format!(
            "a query string after a {what} would be dropped; if the `?` is part of the {what}, write it as %3F"
        )));
    }
    decode(encoded)
}

fn key<'a>(api: &Api, group: GroupId, encoded: &'a str, uri: &Uri) -> Result<Key<'a>, Failure> {
    api.groups().key(group, decode_last("key", encoded, uri)?)
}

fn tag<'a>(encoded: &'a str, uri: &Uri) -> Result<Cow<'a, [u8]>, Failure> {
    let tag = decode_last("tag", encoded, uri)?;
    check_tag(&tag).map(|()| tag)
}

/// Whether its reply may give the caller a lock or a lease.
pub fn may_grant<B>(request: &Request<B>) -> bool {
    request.headers().contains_key(X_LEASE)
        || request.method() == Method::POST && request.uri().path().contains("/locks/")
}

pub async fn handle(front: &Front, request: Request<Incoming>) -> Result<HttpResponse, Refusal> {
    let (api, uri) = (&front.api, request.uri());
    let (group, path) = split_group(api, uri.path())?;
    let (method, own_key) = (request.method(), |encoded| key(api, group, encoded, uri).map(|key| key.to_static()));
    // The second part is `None` without a slash before it.
    let route = path.strip_prefix('/').unwrap_or(path);
    match route.split_once('/').map_or((route, None), |(route, rest)| (route, Some(rest))) {
        ("cache", Some(name @ ("_mget" | "_mset"))) if method == Method::POST => {
            decode_last("batch", name, uri)?;
            match name {
                "_mget" => Box::pin(batch::get(api, group, request)).await,
                _ => Box::pin(batch::set(api, group, request)).await,
            }
        }
        ("cache", Some(encoded)) => run(api, &own_key(encoded)?, request).await,
        ("counters", Some(encoded)) => Box::pin(counters::count(api, &own_key(encoded)?, request)).await,
        ("ratelimit", Some(encoded)) => Box::pin(counters::limit(api, &own_key(encoded)?, request)).await,
        ("locks", Some(encoded)) => Box::pin(locks::handle(front, &own_key(encoded)?, request)).await,
        ("subscribe", Some(encoded)) => {
            Refusal::unless(method, "GET")?;
            Box::pin(events::subscribe(front, group, &decode_last("glob", encoded, uri)?)).await
        }
        ("tags", Some(encoded)) => {
            Refusal::unless(method, "DELETE")?;
            api.execute(Purge { group, tag: &tag(encoded, uri)? }).await?;
            Ok(response::empty(StatusCode::NO_CONTENT))
        }
        ("flush", None) => {
            Refusal::unless(method, "POST")?;
            if uri.query().is_some() {
                let cause = "a flush empties its whole group and takes no query; name a group as /groups/{group}/flush";
                return Err(FailureKind::BadInput.because(cause).into());
            }
            Box::pin(api.execute(Flush(group))).await?;
            Ok(response::empty(StatusCode::NO_CONTENT))
        }
        ("cluster", Some(rest)) if let Some(encoded) = rest.strip_prefix("owner/") => {
            Refusal::unless_reading(method)?;
            cluster::owner(api, &own_key(encoded)?)
        }
        ("cluster", Some("nodes")) => Refusal::unless_reading(method).map(|()| cluster::nodes(api)),
        ("cluster", Some("status")) => {
            Refusal::unless_reading(method)?;
            Ok(response::json(&Box::pin(api.execute(GetOverview::Fresh)).await))
        }
        ("stats", None) => {
            Refusal::unless_reading(method)?;
            Ok(Box::pin(cluster::stats(api, group)).await)
        }
        ("health" | "ready" | "metrics", None) => admin::probe(front, method, path),
        _ => Err(Refusal::no_route(ROUTES)),
    }
}
