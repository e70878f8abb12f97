//! Entity tags, and the conditions that are made of them. They cross the wire, as commands do.

use serde::{Deserialize, Serialize};

use crate::found::Found;

/// `If-Match` and `If-None-Match`, by RFC 9110 section 13.1.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Condition {
    pub if_match: Option<EntityTags>,
    pub if_none_match: Option<EntityTags>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum EntityTags {
    Any,
    /// Each with its quotes, and its `W/` if weak.
    OneOf(Vec<Vec<u8>>),
}

impl EntityTags {
    pub fn match_strongly(&self, etag: &[u8]) -> bool {
        self.any(|tag| tag == etag && !tag.starts_with(b"W/"))
    }

    pub fn match_weakly(&self, etag: &[u8]) -> bool {
        self.any(|tag| tag.strip_prefix(b"W/").unwrap_or(tag) == etag.strip_prefix(b"W/").unwrap_or(etag))
    }

    fn any(&self, matches: impl Fn(&[u8]) -> bool) -> bool {
        match self {
            Self::Any => true,
            Self::OneOf(tags) => tags.iter().any(|tag| matches(tag)),
        }
    }
}

impl Condition {
    pub fn is_empty(&self) -> bool {
        self.if_match.is_none() && self.if_none_match.is_none()
    }

    pub(crate) fn holds_for(&self, current: Option<&Found>) -> bool {
        let Some(current) = current else { return self.if_match.is_none() };
        current.with_etag(|etag| {
            self.if_match.as_ref().is_none_or(|tags| tags.match_strongly(etag))
                && !self.if_none_match.as_ref().is_some_and(|tags| tags.match_weakly(etag))
        })
    }
}
