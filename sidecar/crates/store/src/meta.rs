//! What kind of entry a record is, and how it may be used. A value that an app wrote has no cache metadata.

use std::time::Duration;

use http::StatusCode;
use serde::{Deserialize, Serialize};

use crate::failure::Failure;
use crate::head::{Field, RecordHead};

/// [`Kind::Loaded`] in postcard.
const ENCODED_LOADED: u8 = 1;

/// Part of the peer protocol, in postcard. A reader skips what follows the fields that it knows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CacheMeta {
    pub kind: Kind,
    /// Names the origin that it came from.
    pub source: u32,
    /// The entry is stale for this long before it expires.
    pub kept_stale: Millis,
    /// How far into that time it is served while a refresh runs, and when one fails.
    pub while_revalidating: Millis,
    pub if_error: Millis,
}

/// Add variants at the end only.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// A later release's, which counts as a miss.
    #[default]
    Unknown,
    Loaded,
    /// The origin has no value.
    Absent,
    /// The key's last reply was for one caller alone, so its callers do not wait for each other.
    Unshared,
    /// A caller is computing the value. The entry's version is its token.
    FillLease,
    Proxied(Proxied),
    /// Several proxied replies that `Vary` tells apart.
    Variants,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proxied {
    pub status: u16,
    /// When its age was zero.
    pub born_unix: Millis,
    pub must_revalidate: bool,
    /// It came stale, and is kept only to be revalidated.
    pub is_unshared: bool,
}

/// What a loaded value keeps if its lifetime is its group's, so that a lowered `ttl` can be applied to it. In postcard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupTime {
    pub loaded_unix: Millis,
    /// The group's `ttl` or `negativeTtl` at that time. Zero is for ever.
    pub ttl: Millis,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Millis(pub u64);

impl From<Duration> for Millis {
    fn from(duration: Duration) -> Self {
        Self(duration.as_millis().try_into().unwrap_or(u64::MAX))
    }
}

impl Millis {
    pub fn duration(self) -> Duration {
        Duration::from_millis(self.0)
    }
}

/// Whether an origin's status says that the key has no value.
pub fn is_absence(status: StatusCode) -> bool {
    matches!(status, StatusCode::NOT_FOUND | StatusCode::GONE)
}

impl CacheMeta {
    pub(crate) fn decode(bytes: &[u8]) -> Self {
        postcard::from_bytes(bytes).unwrap_or_default()
    }

    /// What the origin answered, by the encoded metadata. A hit asks this several times, so the usual kind is known by
    /// its first byte, and is not decoded.
    pub(crate) fn status_in(bytes: &[u8]) -> StatusCode {
        if bytes.first() == Some(&ENCODED_LOADED) {
            return StatusCode::OK;
        }
        Self::decode(bytes).status()
    }

    /// What the origin answered, or as good as.
    pub fn status(&self) -> StatusCode {
        match self.kind {
            Kind::Proxied(reply) => StatusCode::from_u16(reply.status).unwrap_or(StatusCode::BAD_GATEWAY),
            Kind::Absent => StatusCode::NOT_FOUND,
            _ => StatusCode::OK,
        }
    }

    pub fn of(kind: Kind, source: u32) -> Self {
        Self { kind, source, ..Self::default() }
    }

    pub fn add_to(&self, head: &mut RecordHead) -> Result<(), Failure> {
        head.add(
            Field::CacheMeta,
            postcard::to_slice(self, &mut [0; 96])
                .map_err(|_| Failure::bug("an entry's cache metadata is too long"))?,
        )
    }
}

impl GroupTime {
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }

    pub fn add_to(&self, head: &mut RecordHead) -> Result<(), Failure> {
        head.add(
            Field::GroupTime,
            postcard::to_slice(self, &mut [0; 20]).map_err(|_| Failure::bug("an entry's load time is too long"))?,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::record::Record;

    /// Members of neighbouring releases must agree on these bytes.
    #[test]
    fn the_encoding_never_changes() {
        let proxied = Proxied { status: 200, born_unix: Millis(1), must_revalidate: true, is_unshared: false };
        let meta = CacheMeta { kept_stale: Millis(3), if_error: Millis(4), ..CacheMeta::of(Kind::Proxied(proxied), 2) };
        assert_eq!(
            Record::marker(b"k", &meta).unwrap().field(Field::CacheMeta).unwrap(),
            [5, 200, 1, 1, 1, 0, 2, 3, 0, 4]
        );
    }

    #[test]
    fn the_encoding_of_a_group_time_never_changes() {
        let time = GroupTime { loaded_unix: Millis(300), ttl: Millis(7) };
        let mut head = RecordHead::new(b"k");
        time.add_to(&mut head).unwrap();
        let record = Record::inline(head, b"");
        assert_eq!((&record.head()[5..], record.group_time()), (&[12, 3, 0, 172, 2, 7][..], Some(time)));
    }

    #[test]
    fn a_later_releases_field_is_skipped_and_its_kind_is_no_value() {
        let with = |bytes: &[u8]| {
            let mut head = RecordHead::new(b"k");
            head.add(Field::CacheMeta, bytes).map(|()| Record::inline(head, b"v")).unwrap()
        };
        assert_eq!(with(&[ENCODED_LOADED, 7, 0, 0, 0, 99]).meta(), Some(CacheMeta::of(Kind::Loaded, 7)));
        assert!(with(&[99, 7, 0, 0, 0]).is_marker());
    }
}
