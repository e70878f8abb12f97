//! The app API's routes.

mod batch;
mod cache;
mod cluster;
mod counters;
mod events;
mod json;
mod locks;
mod path;

use http::{Method, Request, StatusCode};
use hyper::body::Incoming;
use peerfill_node::api::{Flush, GetOverview, Purge};
use peerfill_store::failure::FailureKind;

pub(super) use self::cache::{answer_hit, run};
pub(super) use self::path::key_of;
use self::path::{decode_last, key, split_group, tag};
use super::admin;
use super::connection::Activity;
use super::port::{AppPort, HttpFront};
use super::response::{self, HttpResponse, Refusal};

const ROUTES: &str = "/cache/{key}, /cache/_mget, /cache/_mset, /counters/{key}, /locks/{key}, /ratelimit/{key}, /tags/{tag}, /flush, /subscribe/{glob}, /stats, /cluster/nodes, /cluster/status and /cluster/owner/{key}, each also under /groups/{group}, and /health, /ready and /metrics";

pub(super) async fn handle(
    front: &HttpFront,
    port: &AppPort,
    activity: &Activity,
    request: Request<Incoming>,
) -> Result<HttpResponse, Refusal> {
    let api = &front.api;
    let uri = request.uri();
    if !matches!(uri.path(), "/health" | "/ready" | "/metrics" | "/cluster/nodes" | "/cluster/status") {
        api.check_has_settings()?;
    }
    let (group, path) = split_group(api, uri.path())?;
    let method = request.method();
    let own_key = |encoded| key(api, group, encoded, uri).map(|key| key.to_static());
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
        ("cache", Some(encoded)) => run(api, activity, &own_key(encoded)?, request).await,
        ("counters", Some(encoded)) => Box::pin(counters::count(api, &own_key(encoded)?, request)).await,
        ("ratelimit", Some(encoded)) => Box::pin(counters::limit(api, &own_key(encoded)?, request)).await,
        ("locks", Some(encoded)) => Box::pin(locks::handle(front, activity, &own_key(encoded)?, request)).await,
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
                let cause = "a flush empties its whole group and takes no query string; to choose a group, use \
                             /groups/{group}/flush";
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
        ("health" | "ready" | "metrics", None) => Box::pin(admin::probe(api, port.readiness, method, path)).await,
        _ => Err(Refusal::no_route(ROUTES)),
    }
}
