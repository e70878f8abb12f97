//! `/cache/{key}`.

use http::{Method, Request, StatusCode};
use hyper::body::Incoming;
use peerfill_node::Api;
use peerfill_node::api::{GetOrLease, OnKey};
use peerfill_node::command::{Fetched, KeyCommand, Read, Reply};
use peerfill_store::failure::Failure;
use peerfill_store::key::Key;

use super::path::key_of;
use crate::front::body::Content;
use crate::front::connection::Activity;
use crate::front::request::{self, check_head};
use crate::front::response::{self, HttpResponse, Refusal, X_LEASE};
use crate::front::value;

/// Answers a GET that this node has the value for, with no future to allocate. All else goes to [`run`].
pub(crate) fn answer_hit(api: &Api, request: &Request<Incoming>) -> Option<HttpResponse> {
    let is_plain_get = request.method() == Method::GET && !request.headers().contains_key(X_LEASE);
    if !is_plain_get || check_head(request).is_err() {
        return None;
    }
    let found = api.hit(&key_of(api, request.uri())?, &Read::plain(true))?;
    Some(value::whole(request.method(), request.headers(), found).unwrap_or_else(response::refusal))
}

/// One request for one key, from whichever port.
pub(crate) async fn run(
    api: &Api,
    activity: &Activity,
    key: &Key<'static>,
    request: Request<Incoming>,
) -> Result<HttpResponse, Refusal> {
    let (head, body) = request.into_parts();
    let read = Read { awaits: request::awaits(&head), ..Read::plain(head.method == Method::GET) };
    let outcome = match head.method {
        Method::GET => match request::fill_lease_ttl(&head.headers)? {
            Some(ttl) => {
                activity.expect_grant();
                Box::pin(api.execute(GetOrLease { key, ttl })).await
            }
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
