//! The group, key or tag that a path names.

use std::borrow::Cow;

use http::Uri;
use peerfill_node::Api;
use peerfill_store::check_tag;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::{GroupId, Key};

use crate::front::request::decode;

/// The group, and the rest of the path.
pub(super) fn split_group<'a>(api: &Api, path: &'a str) -> Result<(GroupId, &'a str), Failure> {
    let Some(rest) = path.strip_prefix("/groups/") else { return Ok((api.groups().default_id(), path)) };
    let (name, rest) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    Ok((api.groups().id(&String::from_utf8_lossy(&decode(name)?))?, rest))
}

/// It refuses a query, which is most often a `?` that the caller meant as part of the name. So a route takes its options
/// from headers or its body.
pub(super) fn decode_last<'a>(what: &str, encoded: &'a str, uri: &Uri) -> Result<Cow<'a, [u8]>, Failure> {
    if uri.query().is_some() {
        return Err(FailureKind::BadInput.because(format!(
            "a query string is not allowed after a {what}; if the `?` is part of the {what}, write it as %3F"
        )));
    }
    decode(encoded)
}

pub(super) fn key<'a>(api: &Api, group: GroupId, encoded: &'a str, uri: &Uri) -> Result<Key<'a>, Failure> {
    api.groups().key(group, decode_last("key", encoded, uri)?)
}

pub(super) fn tag<'a>(encoded: &'a str, uri: &Uri) -> Result<Cow<'a, [u8]>, Failure> {
    let tag = decode_last("tag", encoded, uri)?;
    check_tag(&tag).map(|()| tag)
}

/// The key that a well-formed `/cache/{key}` names.
pub(crate) fn key_of<'a>(api: &Api, uri: &'a Uri) -> Option<Key<'a>> {
    let (group, path) = split_group(api, uri.path()).ok()?;
    key(api, group, path.strip_prefix("/cache/")?, uri).ok()
}
