//! A key, its value and what describes it: immutable, and shared with every reader without a copy.

use std::fmt;
use std::sync::Arc;

use super::Reservation;
use super::ledger::allocated_size;
use crate::failure::{Failure, FailureKind};

/// Up to this size a value shares one allocation with its head. A larger one keeps the buffer that it was read into,
/// and is counted until its last reader lets go.
const INLINE_VALUE_BYTES: usize = 4096;

const MAX_FIELD_BYTES: usize = 1024;
const MAX_TAGS: usize = 64;
const MAX_TAG_BYTES: usize = 256;
const LENGTHS_BYTES: usize = 4;
const ARC_COUNTS_BYTES: usize = 16;

/// The numbers are part of the peer protocol. A reader passes over those that it does not know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    ContentType = 1,
    ETag = 2,
    LastModified = 3,
    /// Joined by commas.
    Tags = 4,
    ContentEncoding = 5,
}

/// All of a record but its value: `key length, fields' length, key, fields`, where a field is `number, length, bytes`
/// and each length is two bytes, least first.
#[derive(Clone, Debug)]
pub struct RecordHead(Vec<u8>);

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
        if field != Field::Tags && value.len() > MAX_FIELD_BYTES || self.0.len() + 3 + value.len() > Self::MAX_BYTES {
            return Err(
                FailureKind::TooLarge.because("a header that is kept with the value is over 1,024 bytes; shorten it")
            );
        }
        self.0.push(field as u8);
        self.0.extend_from_slice(&(value.len() as u16).to_le_bytes());
        self.0.extend_from_slice(value);
        let fields_length = (self.0.len() - LENGTHS_BYTES - length_at(&self.0, 0)) as u16;
        self.0[2..4].copy_from_slice(&fields_length.to_le_bytes());
        Ok(())
    }

    /// Checks a head that a peer sent.
    pub fn from_wire(bytes: Vec<u8>) -> Option<Self> {
        (bytes.len() == head_length(&bytes)).then_some(Self(bytes))
    }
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
                .because("a key takes 64 tags of up to 256 bytes each; give fewer or shorter ones"));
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

fn head_length(bytes: &[u8]) -> usize {
    LENGTHS_BYTES + length_at(bytes, 0) + length_at(bytes, 2)
}

#[derive(Clone)]
pub struct Record(Layout);

#[derive(Clone)]
enum Layout {
    Inline(Arc<[u8]>),
    Apart(Arc<Apart>),
}

struct Apart {
    head: Box<[u8]>,
    value: Box<[u8]>,
    reservation: Reservation,
}

impl Record {
    pub fn fits_inline(value_bytes: usize) -> bool {
        value_bytes <= INLINE_VALUE_BYTES
    }

    /// Copies the value, so the record pins no larger buffer.
    pub fn inline(RecordHead(mut bytes): RecordHead, value: &[u8]) -> Self {
        bytes.extend_from_slice(value);
        Self(Layout::Inline(bytes.into()))
    }

    pub(super) fn apart(head: RecordHead, value: Vec<u8>, mut reservation: Reservation) -> Self {
        let sizes = [ARC_COUNTS_BYTES + size_of::<Apart>(), head.0.len(), value.len()];
        let (head, value) = (head.0.into(), value.into());
        reservation.settle_at(sizes.into_iter().map(allocated_size).sum());
        Self(Layout::Apart(Arc::new(Apart { head, value, reservation })))
    }

    pub fn head(&self) -> &[u8] {
        match &self.0 {
            Layout::Inline(bytes) => bytes.get(..head_length(bytes)).unwrap_or_default(),
            Layout::Apart(apart) => &apart.head,
        }
    }

    pub fn value(&self) -> &[u8] {
        match &self.0 {
            Layout::Inline(bytes) => bytes.get(head_length(bytes)..).unwrap_or_default(),
            Layout::Apart(apart) => &apart.value,
        }
    }

    pub fn key(&self) -> &[u8] {
        let head = self.head();
        head.get(LENGTHS_BYTES..LENGTHS_BYTES + length_at(head, 0)).unwrap_or_default()
    }

    pub fn field(&self, wanted: Field) -> Option<&[u8]> {
        let head = self.head();
        let mut fields = head.get(LENGTHS_BYTES + length_at(head, 0)..)?;
        loop {
            let (value, rest) = fields.get(3..)?.split_at_checked(length_at(fields, 1))?;
            if fields[0] == wanted as u8 {
                return Some(value);
            }
            fields = rest;
        }
    }

    /// Stands for a record that a peer sent and this node had no room to receive.
    pub fn is_missing(&self) -> bool {
        self.head().is_empty()
    }

    /// The memory that it takes.
    pub fn footprint(&self) -> usize {
        match &self.0 {
            Layout::Inline(bytes) => allocated_size(ARC_COUNTS_BYTES + bytes.len()),
            Layout::Apart(apart) => apart.reservation.bytes(),
        }
    }

    /// The part of its footprint that it has itself entered in the ledger.
    pub(super) fn reserved(&self) -> usize {
        match &self.0 {
            Layout::Inline(_) => 0,
            Layout::Apart(apart) => apart.reservation.bytes(),
        }
    }
}

impl Default for Record {
    fn default() -> Self {
        Self(Layout::Inline(Arc::default()))
    }
}

/// Keys and values stay out of logs.
impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Record({} bytes)", self.value().len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_gives_back_its_parts() {
        let mut head = RecordHead::new(b"key");
        head.add(Field::Tags, b"a,b").unwrap();
        head.add(Field::ETag, b"\"1\"").unwrap();
        let record = Record::inline(head, b"value");
        assert_eq!((record.key(), record.value()), (&b"key"[..], &b"value"[..]));
        assert_eq!(record.field(Field::ETag), Some(&b"\"1\""[..]));
        assert_eq!(record.field(Field::ContentType), None);
    }

    #[test]
    fn a_head_that_lies_about_its_lengths_is_refused_or_harmless() {
        assert!(RecordHead::from_wire(vec![9, 0, 0, 0, b'k']).is_none());
        assert!(RecordHead::from_wire(vec![]).is_none());
        let overrunning_field = RecordHead::from_wire(vec![1, 0, 3, 0, b'k', Field::ETag as u8, 200, 0]).unwrap();
        assert_eq!(Record::inline(overrunning_field, b"").field(Field::ETag), None);
    }
}
