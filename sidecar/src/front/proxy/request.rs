//! What of a caller's request goes on to the origin.

use http::header::{EXPECT, HOST, VIA};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method};
use peerfill_node::caching::{members, remove_hop_by_hop};

use crate::front::code::Code;
use crate::front::response::Refusal;

const THIS_HOP: &str = "1.1 peerfill";
const MOST_HOPS: usize = 8;

/// The cache answers these itself, from the whole reply.
const ANSWERED_HERE: [&str; 5] = ["content-length", "if-modified-since", "if-none-match", "if-range", "range"];
/// Web frameworks take these for the request's scheme, host, path or method, and seldom name
/// them in `Vary`. One caller could choose with them what is stored for all.
const REWRITING: [&str; 10] = [
    "forwarded",
    "front-end-https",
    "x-host",
    "x-http-method",
    "x-http-method-override",
    "x-method-override",
    "x-original-host",
    "x-original-url",
    "x-rewrite-url",
    "x-url-scheme",
];
/// The same, after `x-forwarded-`. Those that name a user stay, or a reply that varies by them would be wrong.
const FORWARDED: [&str; 9] = ["host", "port", "prefix", "proto", "protocol", "scheme", "server", "ssl", "uri"];

/// Path and query as they were sent. A host in the request line is ignored, like `Host`.
pub(super) fn target(head: &Parts) -> &str {
    head.uri.path_and_query().map_or("", |target| target.as_str())
}

/// Makes the headers fit to be sent on, and says whether the request has been through a peerfill proxy before.
pub(super) fn admit(head: &mut Parts) -> Result<bool, Refusal> {
    if matches!(head.method, Method::CONNECT | Method::TRACE) {
        let message = "this is a reverse proxy for one origin, and does not support CONNECT or TRACE; use its address \
                       in place of the origin's address";
        return Err(Refusal::new(Code::NotImplemented, message));
    }
    if !target(head).starts_with('/') {
        return Err(Refusal::new(Code::BadInput, "the request target is not a path; it must start with /"));
    }
    let hops = members(&head.headers, VIA).filter(|hop| *hop == THIS_HOP.as_bytes()).count();
    if hops >= MOST_HOPS {
        let message = "the request has passed through 8 peerfill proxies, which suggests a loop; point the group's \
                       `origin` at the server, not at a proxy";
        return Err(Refusal::new(Code::LoopDetected, message));
    }
    remove_hop_by_hop(&mut head.headers);
    head.headers.remove(EXPECT);
    head.headers.append(VIA, HeaderValue::from_static(THIS_HOP));
    Ok(hops > 0)
}

/// The headers of a load whose reply others may get too.
pub(super) fn shared_headers(headers: &HeaderMap) -> HeaderMap {
    let is_dropped = |name: &str| {
        let is_forwarded = name.strip_prefix("x-forwarded-").is_some_and(|what| FORWARDED.contains(&what));
        is_forwarded || ANSWERED_HERE.contains(&name) || REWRITING.contains(&name)
    };
    // CGI and servers like it read `x_host` as `x-host`.
    let is_kept = |name: &str| !(is_dropped(name) || name.contains('_') && is_dropped(&name.replace('_', "-")));
    let mut shared = HeaderMap::with_capacity(headers.len());
    for (name, value) in headers.iter().filter(|(name, _)| *name != HOST && is_kept(name.as_str())) {
        shared.append(name, value.clone());
    }
    shared
}
