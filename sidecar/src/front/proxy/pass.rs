//! Requests that go to the origin uncached, and the stored replies that they outdate.

use futures_util::future::join_all;
use futures_util::{StreamExt, TryStreamExt};
use http::header::{CONTENT_LENGTH, CONTENT_LOCATION, HOST, LOCATION, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Uri};
use hyper::body::{Body as _, Incoming};
use peerfill_node::Api;
use peerfill_node::api::{OnKey, PassToOrigin};
use peerfill_node::caching::remove_hop_by_hop;
use peerfill_node::command::{Condition, KeyCommand};
use peerfill_node::origin::{Loaded, OriginRequest};
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::{GroupId, Key};

use super::request::target;
use super::status::{Handling, Purged};
use crate::front::body::{Body, Chunk};
use crate::front::port::HttpFront;
use crate::front::response::{HttpResponse, Refusal, assemble};

pub(super) async fn to_origin(
    front: &HttpFront,
    group: GroupId,
    head: Parts,
    body: Incoming,
) -> Result<HttpResponse, Refusal> {
    let api = front.api.clone();
    let method = head.method.clone();
    let url = api.groups().upstream(group).url_at(target(&head).as_bytes())?;
    let (opened, purged) = if method.is_safe() {
        (api.execute(PassToOrigin { group, request: request_for(url, head, body) }).await, Purged::Done)
    } else {
        // In a task of its own, as the origin may act on it even if the caller leaves.
        front.drain.requests.spawn(change(api, group, url, head, body)).await.map_err(|_| Failure::panicked())?
    };
    let Loaded { status, mut headers, length, body, .. } = opened?;
    if status.is_informational() {
        return Err(FailureKind::OriginFailed.because("the origin switched protocols; connect to it directly").into());
    }
    remove_hop_by_hop(&mut headers);
    if method != Method::HEAD {
        headers.remove(CONTENT_LENGTH);
    }
    let handling = Handling::passed(&method, status).with_purge(purged);
    handling.mark(&mut headers, HeaderValue::from_static("MISS"));
    let body = match length {
        Some(0) => Body::Whole(None),
        _ => Body::Streamed { chunks: body.map_ok(Chunk::Owned).boxed(), length },
    };
    Ok(assemble(status, headers, body))
}

/// The body is framed by what was read here, never by what the caller's headers claim.
fn request_for(url: Uri, head: Parts, body: Incoming) -> OriginRequest {
    let mut headers = head.headers;
    let had_length = headers.remove(CONTENT_LENGTH).is_some();
    headers.extend(match body.size_hint().exact() {
        Some(0) if !had_length => None,
        Some(length) => Some((CONTENT_LENGTH, length.into())),
        None => Some((TRANSFER_ENCODING, HeaderValue::from_static("chunked"))),
    });
    let mut request = Request::new((!body.is_end_stream()).then_some(body));
    *request.method_mut() = head.method;
    *request.uri_mut() = url;
    *request.headers_mut() = headers;
    request
}

/// Passes an unsafe request, and says whether what it outdated is gone, by RFC 9111 section 4.4.
async fn change(api: Api, group: GroupId, url: Uri, head: Parts, body: Incoming) -> (Result<Loaded, Failure>, Purged) {
    let own = target(&head).to_owned();
    let host = head.headers.get(HOST).cloned();
    let hosts = [url.authority().map(|it| it.as_str()), host.as_ref().and_then(|host| host.to_str().ok())];
    let opened = api.execute(PassToOrigin { group, request: request_for(url.clone(), head, body) }).await;
    let mut targets = match &opened {
        Ok(opened) if opened.status.as_u16() < 400 => {
            let named = [LOCATION, CONTENT_LOCATION]
                .map(|name| resolve(opened.headers.get(name)?.to_str().ok()?, &own, &hosts));
            named.into_iter().flatten().chain([own]).collect()
        }
        // The request may have been carried out, and its reply lost.
        Err(failure) if failure.kind != FailureKind::Unavailable => vec![own],
        _ => Vec::new(),
    };
    targets.sort();
    targets.dedup();
    let keys = targets.into_iter().filter_map(|target| api.groups().key(group, target.into_bytes()).ok());
    let purged = join_all(keys.map(|key| purge(&api, key))).await;
    (opened, purged.into_iter().max().unwrap_or(Purged::Done))
}

/// The target that a reply's header names, if that is on one of `hosts`.
fn resolve(reference: &str, base: &str, hosts: &[Option<&str>]) -> Option<String> {
    let reference = reference.split('#').next()?;
    let path = base.split('?').next()?;
    let has_scheme = reference.split(['/', '?']).next()?.contains(':');
    if has_scheme || reference.starts_with("//") {
        let url: Uri = format!("{}{reference}", if has_scheme { "" } else { "http:" }).parse().ok()?;
        let is_ours = hosts.iter().flatten().any(|host| url.authority().is_some_and(|named| named == host));
        return url.path_and_query().filter(|_| is_ours).map(ToString::to_string);
    }
    Some(match reference.bytes().next()? {
        b'/' => reference.to_owned(),
        b'?' => format!("{path}{reference}"),
        _ => merge(path, reference),
    })
}

/// By RFC 3986 section 5.2, for a reference whose dot segments lead it.
fn merge(path: &str, mut reference: &str) -> String {
    let parent = |path| str::rsplit_once(path, '/').map_or("", |(parent, _)| parent);
    let mut folder = parent(path);
    loop {
        let (first, rest) = reference.split_once('/').unwrap_or((reference, ""));
        match first {
            "." => {}
            ".." => folder = parent(folder),
            _ => return format!("{folder}/{reference}"),
        }
        reference = rest;
    }
}

async fn purge(api: &Api, key: Key<'static>) -> Purged {
    match api.execute(OnKey(&key, KeyCommand::Delete { condition: Condition::default() })).await {
        Ok(_) => Purged::Done,
        Err(failure) if failure.kind == FailureKind::Queued => Purged::Pending,
        Err(_) => {
            api.metrics().fronts.lost_purges.inc();
            Purged::Failed
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reference_is_followed_only_on_the_origins_host_or_the_callers() {
        for (reference, target) in [
            ("/b?c#d", Some("/b?c")),
            ("b:c/d", None),
            ("b/c:d", Some("/a/b/c:d")),
            ("?q", Some("/a/x?q")),
            ("./y", Some("/a/y")),
            ("../../d/y", Some("/d/y")),
            (".", Some("/a/")),
            ("http://ORIGIN:80/b", Some("/b")),
            ("//proxy?q", Some("/?q")),
            ("https://other/b", None),
            ("", None),
        ] {
            let resolved = resolve(reference, "/a/x?y/z", &[Some("origin:80"), Some("proxy")]);
            assert_eq!(resolved.as_deref(), target, "{reference}");
        }
    }
}
