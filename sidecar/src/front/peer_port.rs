//! The peer port's HTTP: `/_cache`, the membership, and the upgrade that nodes talk over.

use std::sync::Arc;

use http::header::{CONNECTION, UPGRADE};
use http::{HeaderValue, Method, Request, StatusCode};
use hyper::body::Incoming;
use peerfill_crds::document::{self, Document};
use peerfill_crds::{MEMBERSHIP_PATH, Membership, STATUS_PATH};
use peerfill_node::peer::{CLUSTER_HEADER, NAME_HEADER, PEER_PATH, PROTOCOL, Role};
use peerfill_node::{Admin, Api, PeerService};
use peerfill_store::failure::Failure;
use peerfill_store::failure::FailureKind::BadInput;
use peerfill_store::key::Key;
use peerfill_store::{RecordHead, Room};
use percent_encoding::percent_decode;

use super::code::Code;
use super::connection::Activity;
use super::port::{HttpFront, PeerPort};
use super::request::{decode, read_body};
use super::response::{self, HttpResponse, Refusal};
use super::{app, peer_frames};

pub(super) async fn handle(
    front: &Arc<HttpFront>,
    port: &PeerPort,
    role: Role,
    activity: &Activity,
    request: Request<Incoming>,
) -> Result<HttpResponse, Refusal> {
    let api = &front.api;
    let PeerPort { service, admin, .. } = port;
    match (request.uri().path(), request.method()) {
        ("/_cache", _) => {
            let key = key_in_query(api, request.uri().query().unwrap_or_default())?;
            app::run(api, activity, &key, request).await
        }
        (PEER_PATH, _) => upgrade(front, service, role, request),
        (STATUS_PATH, method) => Refusal::unless_reading(method).map(|()| response::json(&admin.status())),
        (MEMBERSHIP_PATH, &Method::GET) => Ok(response::json(api.view().ring.membership())),
        (MEMBERSHIP_PATH, &Method::PUT) if role == Role::Client => Err(Refusal::new(
            Code::Forbidden,
            "a client certificate is not allowed to update the membership; use a member certificate",
        )),
        (MEMBERSHIP_PATH, &Method::PUT) => take_membership(api, admin, request.into_body()).await,
        (MEMBERSHIP_PATH, _) => Err(Refusal::wrong_method("GET, PUT")),
        _ => Err(Refusal::no_route("/_cache?key=, /_membership and /_status; apps use the --listen port")),
    }
}

/// Query escaping, in which `+` is a space.
fn key_in_query(api: &Api, query: &str) -> Result<Key<'static>, Failure> {
    let mut key = None;
    let mut group = None;
    for (name, value) in
        query.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('=').unwrap_or((pair, "")))
    {
        let place = match name {
            "key" => &mut key,
            "group" => &mut group,
            _ => return Err(BadInput.because("/_cache takes only `key` and `group`; write an `&` in a key as %26")),
        };
        if place.replace(decode(&value.replace('+', " "))?.into_owned()).is_some() {
            return Err(BadInput.because(format!("`{name}` is given twice; send it once")));
        }
    }
    let group = group.map_or(Ok(api.groups().default_id()), |name| api.groups().id(&String::from_utf8_lossy(&name)))?;
    api.groups().key(group, key.ok_or_else(|| BadInput.because("the key is missing; use /_cache?key=KEY"))?)
}

async fn take_membership(api: &Api, admin: &Admin, mut body: Incoming) -> Result<HttpResponse, Refusal> {
    let room = Room::in_memory(document::MAX_BYTES, "use fewer members");
    let body = read_body(api.budget(), RecordHead::new(&[]), &mut body, room).await?;
    let offered = Membership::parse_sent(body.value())
        .map_err(|error| BadInput.because(format!("the membership {error}")).into());
    let taken = offered.and_then(|membership| {
        admin.offer(membership).map_err(|error| Refusal::new(Code::Conflict, error.to_string()))
    });
    taken.inspect_err(|_| _ = api.metrics().ring.membership_errors.inc())?;
    Ok(response::json(&admin.status()))
}

fn upgrade(
    front: &Arc<HttpFront>,
    service: &Arc<PeerService>,
    role: Role,
    request: Request<Incoming>,
) -> Result<HttpResponse, Refusal> {
    let header = |name| request.headers().get(name).map(|value| percent_decode(value.as_bytes()).decode_utf8_lossy());
    if request.headers().get(UPGRADE).is_none_or(|protocol| protocol != PROTOCOL) {
        return Err(Refusal::new(
            Code::UpgradeRequired,
            format!("this route is for nodes that speak {PROTOCOL}; use /_cache"),
        ));
    }
    if !service.answers_to(&header(NAME_HEADER).unwrap_or_default(), header(CLUSTER_HEADER).as_deref()) {
        return Err(Refusal::new(
            Code::Misdirected,
            "this node has a different name or belongs to a different cluster; correct the membership",
        ));
    }
    front.drain.links.spawn(peer_frames::serve(front.clone(), service.clone(), role, hyper::upgrade::on(request)));
    let mut response = response::empty(StatusCode::SWITCHING_PROTOCOLS);
    response
        .headers_mut()
        .extend([(CONNECTION, HeaderValue::from_static("upgrade")), (UPGRADE, HeaderValue::from_static(PROTOCOL))]);
    Ok(response)
}
