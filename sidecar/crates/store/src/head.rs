//! All of a record but its value: its key, and the fields that describe the value.

use crate::failure::{Failure, FailureKind};

const MAX_FIELD_BYTES: usize = 1024;

const MAX_TAGS: usize = 64;

const MAX_TAG_BYTES: usize = 256;

const LENGTHS_BYTES: usize = 4;

/// The numbers are part of the peer protocol. A reader skips those that it does not know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    ContentType = 1,
    ETag = 2,
    LastModified = 3,
    /// Joined by commas.
    Tags = 4,
    ContentEncoding = 5,
    CacheMeta = 6,
    /// Those of the origin's that have no field of their own.
    Headers = 7,
    Selector = 8,
    /// Between nodes, in place of a streamed value: the stream that has it, and its length.
    Stream = 9,
    /// memcached's flags (4), and then its marks (1) if it has any.
    Flags = 10,
    /// memcached's CAS (8), where that is not the entry's version.
    Cas = 11,
    /// When it was loaded, if its lifetime is its group's.
    GroupTime = 12,
}

/// All of a record but its value: `key length, fields' length, key, fields`, where a field is `number, length, bytes`
/// and each length is two bytes, least first.
#[derive(Clone, Debug)]
pub struct RecordHead(pub(crate) Vec<u8>);

impl RecordHead {
    pub const MAX_BYTES: usize = u16::MAX as usize;

    pub fn new(key: &[u8]) -> Self {
        let mut bytes = Vec::with_capacity(LENGTHS_BYTES + key.len() + 64);
        bytes.extend_from_slice(&(key.len() as u16).to_le_bytes());
        bytes.extend_from_slice(&[0, 0]);
        bytes.extend_from_slice(key);
        Self(bytes)
    }

    /// An empty value adds nothing.
    pub fn add(&mut self, field: Field, value: &[u8]) -> Result<(), Failure> {
        if value.is_empty() {
            return Ok(());
        }
        let is_list = matches!(field, Field::Tags | Field::Headers);
        if !is_list && value.len() > MAX_FIELD_BYTES {
            return Err(
                FailureKind::TooLarge.because("a header that is stored with the value is over 1,024 bytes; shorten it")
            );
        }
        if self.0.len() + 3 + value.len() > Self::MAX_BYTES {
            return Err(FailureKind::TooLarge
                .because("a value's key, headers and tags are over 64 KiB; use fewer or shorter ones"));
        }
        self.push(field as u8, value);
        Ok(())
    }

    pub(crate) fn push(&mut self, number: u8, value: &[u8]) {
        self.0.push(number);
        self.0.extend_from_slice(&(value.len() as u16).to_le_bytes());
        self.0.extend_from_slice(value);
        let fields_length = (self.0.len() - LENGTHS_BYTES - length_at(&self.0, 0)) as u16;
        self.0[2..4].copy_from_slice(&fields_length.to_le_bytes());
    }

    /// The head that these bytes begin with, and the rest.
    pub(super) fn split(bytes: &[u8]) -> Option<(Self, &[u8])> {
        bytes.split_at_checked(head_length(bytes)).map(|(head, rest)| (Self(head.to_vec()), rest))
    }

    /// Checks a head that a peer sent.
    pub fn from_wire(bytes: Vec<u8>) -> Option<Self> {
        (bytes.len() == head_length(&bytes)).then_some(Self(bytes))
    }
}

/// For a tag that did not come in a header.
pub fn check_tag(tag: &[u8]) -> Result<(), Failure> {
    let has_plain_bytes = !tag.iter().any(|byte| *byte == b',' || byte.is_ascii_control());
    if !(1..=MAX_TAG_BYTES).contains(&tag.len()) || !has_plain_bytes || tag.trim_ascii() != tag {
        return Err(FailureKind::BadInput.because(
            "this tag is invalid; a tag must be 1 to 256 bytes, with no comma and no leading or trailing space",
        ));
    }
    Ok(())
}

/// The value of [`Field::Tags`].
pub fn join_tags<'a>(tags: impl Iterator<Item = &'a [u8]>) -> Result<Vec<u8>, Failure> {
    let mut distinct = Vec::new();
    for tag in tags.map(<[u8]>::trim_ascii).filter(|tag| !tag.is_empty()) {
        if !distinct.contains(&tag) {
            distinct.push(tag);
        }
        if distinct.len() > MAX_TAGS || tag.len() > MAX_TAG_BYTES {
            return Err(FailureKind::TooLarge
                .because("a key can have at most 64 tags of up to 256 bytes each; use fewer or shorter ones"));
        }
    }
    Ok(distinct.join(&b','))
}

fn length_at(bytes: &[u8], offset: usize) -> usize {
    match bytes.get(offset..offset + 2) {
        Some(&[low, high]) => usize::from(u16::from_le_bytes([low, high])),
        _ => 0,
    }
}

/// Of the head that these bytes begin with.
pub(crate) fn head_length(bytes: &[u8]) -> usize {
    LENGTHS_BYTES + length_at(bytes, 0) + length_at(bytes, 2)
}

/// Of bytes that begin with a head.
pub(crate) fn key_in(bytes: &[u8]) -> &[u8] {
    bytes.get(LENGTHS_BYTES..LENGTHS_BYTES + length_at(bytes, 0)).unwrap_or_default()
}

/// The number and the bytes of each field.
pub(crate) fn fields_in(head: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    let mut fields = head.get(LENGTHS_BYTES + length_at(head, 0)..).unwrap_or_default();
    std::iter::from_fn(move || {
        let (value, rest) = fields.get(3..)?.split_at_checked(length_at(fields, 1))?;
        Some((std::mem::replace(&mut fields, rest)[0], value))
    })
}
