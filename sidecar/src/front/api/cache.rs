//! `/cache/{key}`.

use std::sync::Arc;

use http::{Method, Request, StatusCode, Uri};
use hyper::body::Incoming;
use peerfill_node::command::{Fetched, KeyCommand, Read, Reply};
use peerfill_node::node::Node;
use peerfill_store::failure::Failure;
use peerfill_store::key::Key;

use super::{key, split_group};
use crate::front::body::Content;
use crate::front::request::{self, check_head};
use crate::front::response::{self, HttpResponse, Refusal, X_LEASE};
use crate::front::{Front, Port, value};

/// The key that a well-formed `/cache/{key}` names.
pub fn key_of<'a>(node: &Node, uri: &'a Uri) -> Option<Key<'a>> {
    let (group, path) = split_group(node, uri.path()).ok()?;
    key(node, group, path.strip_prefix("/cache/")?, uri).ok()
}

/// Answers a GET that this node has the value for, with no future to allocate. All else goes to [`run`].
pub fn answer_hit(front: &Front, request: &Request<Incoming>) -> Option<HttpResponse> {
    let is_plain_get = request.method() == Method::GET && !request.headers().contains_key(X_LEASE);
    if front.port != Port::App || !is_plain_get || check_head(request).is_err() {
        return None;
    }
    let found = front.node.hit(&key_of(&front.node, request.uri())?, &Read::plain(true))?;
    Some(value::whole(request.method(), request.headers(), found).unwrap_or_else(response::refusal))
}

/// One request for one key, from whichever port.
pub async fn run(node: &Arc<Node>, key: &Key<'static>, request: Request<Incoming>) -> Result<HttpResponse, Refusal> {
    let (head, body) = request.into_parts();
    let read = Read { awaits: request::awaits(&head), ..Read::plain(head.method == Method::GET) };
    let outcome = match head.method {
        Method::GET => match request::lease(&head.headers)? {
            Some(ttl) => Box::pin(node.get_or_lease(key, ttl)).await,
            None => node.execute(key, KeyCommand::Read(read.clone())).await,
        },
        Method::HEAD => node.execute(key, KeyCommand::Get { load: false }).await,
        Method::PUT => node.execute(key, request::put(node, key, &head.headers, body).await?).await,
        Method::DELETE => node.execute(key, KeyCommand::Delete { condition: request::condition(&head.headers)? }).await,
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
        _ => Err(Failure::unfitting_reply().into()),
    }
}
