//! `/cache/{key}`.

use http::{Method, Request, StatusCode, Uri};
use hyper::body::Incoming;
use peerfill_node::Api;
use peerfill_node::api::{GetOrLease, OnKey};
use peerfill_node::command::{Fetched, KeyCommand, Read, Reply};
use peerfill_store::failure::Failure;
use peerfill_store::key::Key;

use super::{key, split_group};
use crate::front::body::Content;
use crate::front::request::{self, check_head};
use crate::front::response::{self, HttpResponse, Refusal, X_LEASE};
use crate::front::{Front, Port, value};

/// The key that a well-formed `/cache/{key}` names.
pub fn key_of<'a>(api: &Api, uri: &'a Uri) -> Option<Key<'a>> {
    let (group, path) = split_group(api, uri.path()).ok()?;
    key(api, group, path.strip_prefix("/cache/")?, uri).ok()
}

/// Answers a GET that this node has the value for, with no future to allocate. All else goes to [`run`].
pub fn answer_hit(front: &Front, request: &Request<Incoming>) -> Option<HttpResponse> {
    let is_plain_get = request.method() == Method::GET && !request.headers().contains_key(X_LEASE);
    if front.port != Port::App || !is_plain_get || check_head(request).is_err() {
        return None;
    }
    let found = front.api.hit(&key_of(&front.api, request.uri())?, &Read::plain(true))?;
    Some(value::whole(request.method(), request.headers(), found).unwrap_or_else(response::refusal))
}

/// One request for one key, from whichever port.
pub async fn run(api: &Api, key: &Key<'static>, request: Request<Incoming>) -> Result<HttpResponse, Refusal> {
    let (head, body) = request.into_parts();
    let read = Read { awaits: request::awaits(&head), ..Read::plain(head.method == Method::GET) };
    let outcome = match head.method {
        Method::GET => match request::lease(&head.headers)? {
            Some(ttl) => Box::pin(api.execute(GetOrLease { key, ttl })).await,
            None => api.execute(OnKey(key, KeyCommand::Read(read.clone()))).await,
        },
        Method::HEAD => api.execute(OnKey(key, KeyCommand::Get { load: false })).await,
        Method::PUT => api.execute(OnKey(key, request::put(api, key, &head.headers, body).await?)).await,
        Method::DELETE => {
            api.execute(OnKey(key, KeyCommand::Delete { condition: request::condition(&head.headers)? })).await
        }
        _ => return Err(Refusal::wrong_method("GET, HEAD, PUT, DELETE")),
    };
    match outcome? {
        Reply::Value(found) => value::whole(&head.method, &head.headers, found),
        Reply::Fetched(Fetched { found, stream, .. }) => {
            value::respond(&head.method, &head.headers, &found, Content::of(api, key, &read, &found, stream))
        }
        Reply::Absent => Err(Refusal::absent()),
        Reply::Leased { token } => Err(Refusal::leased(token)),
        Reply::Written { version } => Ok(response::written(version)),
        Reply::Deleted => Ok(response::empty(StatusCode::NO_CONTENT)),
        _ => Err(Failure::unfitting_reply().into()),
    }
}
