//! The caching reverse proxy. A request that others could share is a read of its target as a key; any other is
//! [`pass`]ed to the origin.

mod limit;
mod pass;
mod reply;
mod request;
mod status;

use std::net::IpAddr;

use http::header::{AUTHORIZATION, IF_MATCH, IF_UNMODIFIED_SINCE};
use http::request::Parts;
use http::{Method, Request, StatusCode, Uri};
use hyper::body::{Body, Incoming};
use peerfill_node::Api;
use peerfill_node::api::OnKey;
use peerfill_node::caching::Directives;
use peerfill_node::command::{KeyCommand, Read, Reply};
use peerfill_store::key::{GroupId, Key};

pub(super) use self::reply::age;
pub(super) use self::status::Handling;
use super::body::Content;
use super::code::Code;
use super::port::HttpFront;
use super::response::{HttpResponse, Refusal};
use super::value;

/// A range that begins further into a reply that is not being stored is asked of the origin.
const MOST_SKIPPED_BYTES: u64 = 1 << 20;

/// `None` where the group has a limit, as a hit counts towards that too.
pub(super) fn unlimited_key<'a>(api: &Api, group: &str, uri: &'a Uri) -> Option<Key<'a>> {
    let groups = api.groups();
    let group = groups.id(group).ok().filter(|group| groups.get(*group).proxy_limit.is_none())?;
    groups.key(group, uri.path_and_query()?.as_str().as_bytes()).ok()
}

pub(super) async fn handle(
    front: &HttpFront,
    group: &str,
    peer: IpAddr,
    request: Request<Incoming>,
) -> Result<HttpResponse, Refusal> {
    let group = front.api.groups().id(group)?;
    // First, as `Connection` could name the headers that say who is calling, and so have them removed.
    if let Some(refusal) = limit::screen(&front.api, group, peer, request.headers()).await {
        return Ok(refusal);
    }
    let (mut head, body) = request.into_parts();
    let has_been_here = request::admit(&mut head)?;
    let wishes = Directives::of(&head.headers);
    let is_read = matches!(head.method, Method::GET | Method::HEAD);
    let is_personal = [AUTHORIZATION, IF_MATCH, IF_UNMODIFIED_SINCE].iter().any(|name| head.headers.contains_key(name));
    let may_ask = !(is_read && wishes.has("only-if-cached"));
    if is_read && !is_personal && !wishes.has("no-store") && body.is_end_stream() {
        let read = Read {
            load: may_ask && head.method == Method::GET,
            awaits: super::request::awaits(&head),
            // Were the origin this very proxy, the request would wait for itself.
            alone: has_been_here,
            proxied: Some(request::shared_headers(&head.headers).into()),
        };
        if let Some(response) = through_cache(&front.api, group, &head, read).await? {
            return Ok(response);
        }
    }
    if !may_ask {
        let message = "no cached response matches this request; send it without only-if-cached";
        return Err(Refusal::new(Code::NotCached, message));
    }
    Box::pin(pass::to_origin(front, group, head, body)).await
}

/// `None` when the cache has no answer.
async fn through_cache(api: &Api, group: GroupId, head: &Parts, read: Read) -> Result<Option<HttpResponse>, Refusal> {
    let Ok(key) = api.groups().key(group, request::target(head).as_bytes().to_vec()) else { return Ok(None) };
    let (handling, found, stream) = match api.execute(OnKey(&key, KeyCommand::Read(read.clone()))).await? {
        Reply::Value(found) => (Handling::hit(&found), found, None),
        Reply::Fetched(fetched) if fetched.is_streamed_hit() => {
            (Handling::hit(&fetched.found), fetched.found, fetched.stream)
        }
        Reply::Fetched(fetched) => (Handling::fetched(&fetched), fetched.found, fetched.stream),
        _ => return Ok(None),
    };
    let is_unstored_stream = stream.is_some() && found.loaded && !handling.is_stored();
    let content = Content::of(api, &key, &read, &found, stream);
    let status = found.record.status();
    let mut headers = reply::headers(&found, api.unix_now());
    handling.mark(&mut headers, value::x_cache(&found));
    if status.is_success() && reply::is_known(&head.headers, &headers) {
        return Ok(Some(reply::not_modified(headers)));
    }
    let length = content.length().filter(|_| status == StatusCode::OK);
    match value::wanted_part(&head.method, &head.headers, &headers, length)? {
        Some(part) if is_unstored_stream && part.start > MOST_SKIPPED_BYTES => Ok(None),
        part => Ok(Some(value::serve(&head.method, status, headers, content, part))),
    }
}
