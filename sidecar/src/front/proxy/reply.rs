//! From a stored reply to the head of a response.

use http::header::{
    AGE, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_TYPE, DATE, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED,
};
use http::{HeaderMap, StatusCode};
use peerfill_node::caching::{headers_of, parse_date};
use peerfill_node::command::{EntityTags, Found};
use peerfill_store::{Kind, Millis};

use crate::front::body::Body;
use crate::front::request::entity_tags;
use crate::front::response::{HttpResponse, assemble};
use crate::front::value;

/// In seconds, of a proxied reply.
pub(crate) fn age(found: &Found, unix_now: Millis) -> Option<u64> {
    let Kind::Proxied(reply) = found.record.kind()? else { return None };
    Some(unix_now.duration().saturating_sub(reply.born_unix.duration()).as_secs())
}

/// A value that an app wrote under the target's name has the app API's headers.
pub(super) fn headers(found: &Found, unix_now: Millis) -> HeaderMap {
    let Some(age) = age(found, unix_now) else { return value::describe(found) };
    let mut headers = headers_of(&found.record);
    if !found.loaded || age > 0 {
        headers.insert(AGE, age.into());
    }
    headers
}

/// Whether the caller has this reply already, by RFC 9111 section 4.3.2.
pub(super) fn is_known(asked: &HeaderMap, reply: &HeaderMap) -> bool {
    match entity_tags(asked, IF_NONE_MATCH) {
        Ok(Some(EntityTags::Any)) => true,
        Ok(Some(tags)) => reply.get(ETAG).is_some_and(|etag| tags.match_weakly(etag.as_bytes())),
        Ok(None) => asked.get(IF_MODIFIED_SINCE).and_then(parse_date).is_some_and(|since| {
            reply.get(LAST_MODIFIED).or(reply.get(DATE)).and_then(parse_date).is_some_and(|changed| changed <= since)
        }),
        Err(_) => false,
    }
}

pub(super) fn not_modified(mut headers: HeaderMap) -> HttpResponse {
    for name in [CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_TYPE] {
        headers.remove(name);
    }
    assemble(StatusCode::NOT_MODIFIED, headers, Body::Whole(None))
}
