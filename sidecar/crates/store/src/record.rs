//! A key, its value and what describes it: immutable, and shared with every reader without a copy.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use super::ledger::allocated_size;
use super::{Reservation, StreamedValue};
use crate::failure::{Failure, FailureKind};

const MAX_FIELD_BYTES: usize = 1024;
const MAX_TAGS: usize = 64;
const MAX_TAG_BYTES: usize = 256;
const LENGTHS_BYTES: usize = 4;
const ARC_COUNTS_BYTES: usize = 16;
/// jemalloc gives a larger allocation pages of its own.
const SHARES_PAGES_BELOW: usize = 16 << 10;

/// The numbers are part of the peer protocol. A reader passes over those that it does not know.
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
    /// Between nodes, in place of a far value: the stream that has it, and its length.
    Stream = 9,
    /// memcached's flags (4), and then its marks (1) if it has any.
    Flags = 10,
    /// memcached's CAS (8), where that is not the entry's version.
    Cas = 11,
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
        let is_list = matches!(field, Field::Tags | Field::Headers);
        if !is_list && value.len() > MAX_FIELD_BYTES {
            return Err(
                FailureKind::TooLarge.because("a header that is kept with the value is over 1,024 bytes; shorten it")
            );
        }
        if self.0.len() + 3 + value.len() > Self::MAX_BYTES {
            return Err(FailureKind::TooLarge.because("a value's key, headers and tags are over 64 KiB; give fewer"));
        }
        self.push(field as u8, value);
        Ok(())
    }

    fn push(&mut self, number: u8, value: &[u8]) {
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
        return Err(FailureKind::BadInput
            .because("no key can have this tag; give one of 1 to 256 bytes, with no comma and no space around it"));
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
    value: Value,
}

enum Value {
    Own(Box<[u8]>, Reservation),
    /// A part of another record's own.
    Within(Arc<Apart>, Range<usize>),
    StreamedValue(Arc<dyn StreamedValue>),
}

impl Apart {
    fn value(&self) -> &[u8] {
        match &self.value {
            Value::Own(bytes, _) => bytes,
            Value::Within(other, range) => &other.value()[range.clone()],
            Value::StreamedValue(_) => &[],
        }
    }

    fn reserved(&self) -> usize {
        match &self.value {
            Value::Own(_, reservation) => reservation.bytes(),
            Value::Within(other, _) => other.reserved(),
            Value::StreamedValue(_) => 0,
        }
    }
}

impl Record {
    /// Up to this size a value shares one allocation with its head. A larger one keeps the buffer that it was read
    /// into, and is counted until its last reader lets go.
    pub const INLINE_VALUE_BYTES: usize = 4096;

    pub fn fits_inline(value_bytes: usize) -> bool {
        value_bytes <= Self::INLINE_VALUE_BYTES
    }

    /// Copies the value, so the record pins no larger buffer.
    pub fn inline(RecordHead(mut bytes): RecordHead, value: &[u8]) -> Self {
        bytes.extend_from_slice(value);
        Self(Layout::Inline(bytes.into()))
    }

    pub(super) fn reserved_or_inline(head: RecordHead, value: Vec<u8>, reservation: Option<Reservation>) -> Self {
        let Some(mut reservation) = reservation.filter(|_| !Self::fits_inline(value.len())) else {
            return Self::inline(head, &value);
        };
        let sizes = [ARC_COUNTS_BYTES + size_of::<Apart>(), head.0.len(), value.len()];
        let (head, value) = (head.0.into(), value.into());
        reservation.settle_at(sizes.into_iter().map(allocated_size).sum());
        Self(Layout::Apart(Arc::new(Apart { head, value: Value::Own(value, reservation) })))
    }

    /// A part of the value under another head. A large one is not copied.
    pub fn part(&self, head: RecordHead, range: Range<usize>) -> Self {
        let value = match &self.0 {
            Layout::Apart(apart) if !Self::fits_inline(range.len()) => match &apart.value {
                Value::Own(..) | Value::StreamedValue(_) => Value::Within(apart.clone(), range),
                Value::Within(other, own) => {
                    Value::Within(other.clone(), own.start + range.start..own.start + range.end)
                }
            },
            _ => return Self::inline(head, &self.value()[range]),
        };
        Self(Layout::Apart(Arc::new(Apart { head: head.0.into(), value })))
    }

    pub fn with_head(&self, head: RecordHead) -> Self {
        match self.streamed() {
            Some(streamed) => Self::with_streamed_value(head, streamed.clone()),
            None => self.part(head, 0..self.value().len()),
        }
    }

    pub fn with_streamed_value(head: RecordHead, value: Arc<dyn StreamedValue>) -> Self {
        Self(Layout::Apart(Arc::new(Apart { head: head.0.into(), value: Value::StreamedValue(value) })))
    }

    pub fn streamed(&self) -> Option<&Arc<dyn StreamedValue>> {
        match &self.0 {
            Layout::Apart(apart) if let Value::StreamedValue(streamed) = &apart.value => Some(streamed),
            _ => None,
        }
    }

    /// Of the value, wherever that is.
    pub fn length(&self) -> u64 {
        self.streamed().map_or(self.value().len() as u64, |streamed| streamed.length())
    }

    /// Moves a small value to a new allocation, which the allocator puts beside others of its size. Gives the old one.
    pub(super) fn relocate(&mut self) -> Option<Box<dyn Send>> {
        match &mut self.0 {
            Layout::Inline(bytes) => Some(Box::new(std::mem::replace(bytes, bytes[..].into()))),
            Layout::Apart(apart) => match &mut Arc::get_mut(apart)?.value {
                Value::Own(bytes, _) if bytes.len() < SHARES_PAGES_BELOW => {
                    Some(Box::new(std::mem::replace(bytes, bytes.clone())))
                }
                _ => None,
            },
        }
    }

    pub fn to_head(&self) -> RecordHead {
        RecordHead(self.head().to_vec())
    }

    pub fn head_without(&self, unwanted: Field) -> RecordHead {
        let mut head = RecordHead::new(self.key());
        self.fields()
            .filter(|(number, _)| *number != unwanted as u8)
            .for_each(|(number, value)| head.push(number, value));
        head
    }

    pub fn head(&self) -> &[u8] {
        match &self.0 {
            Layout::Inline(bytes) => bytes.get(..head_length(bytes)).unwrap_or_default(),
            Layout::Apart(apart) => &apart.head,
        }
    }

    /// Empty if it is far.
    pub fn value(&self) -> &[u8] {
        match &self.0 {
            Layout::Inline(bytes) => bytes.get(head_length(bytes)..).unwrap_or_default(),
            Layout::Apart(apart) => apart.value(),
        }
    }

    pub fn key(&self) -> &[u8] {
        Self::key_in(self.head())
    }

    /// Of bytes that begin with a head.
    pub(super) fn key_in(bytes: &[u8]) -> &[u8] {
        bytes.get(LENGTHS_BYTES..LENGTHS_BYTES + length_at(bytes, 0)).unwrap_or_default()
    }

    /// The head and then the value, if they share an allocation.
    pub(super) fn as_one_piece(&self) -> Option<&[u8]> {
        if let Layout::Inline(bytes) = &self.0 { Some(bytes) } else { None }
    }

    pub(super) fn from_one_piece(bytes: &[u8]) -> Self {
        Self(Layout::Inline(bytes.into()))
    }

    fn fields(&self) -> impl Iterator<Item = (u8, &[u8])> {
        let head = self.head();
        let mut fields = head.get(LENGTHS_BYTES + length_at(head, 0)..).unwrap_or_default();
        std::iter::from_fn(move || {
            let (value, rest) = fields.get(3..)?.split_at_checked(length_at(fields, 1))?;
            Some((std::mem::replace(&mut fields, rest)[0], value))
        })
    }

    pub fn field(&self, wanted: Field) -> Option<&[u8]> {
        self.fields().find(|(number, _)| *number == wanted as u8).map(|(_, value)| value)
    }

    pub fn tags(&self) -> impl Iterator<Item = &[u8]> {
        self.field(Field::Tags).into_iter().flat_map(|tags| tags.split(|byte| *byte == b','))
    }

    pub fn has_tag(&self, wanted: &[u8]) -> bool {
        self.tags().any(|tag| tag == wanted)
    }

    /// Stands for a record that a peer sent and this node had no room to receive.
    pub fn is_missing(&self) -> bool {
        self.head().is_empty()
    }

    /// The memory that it takes.
    pub fn footprint(&self) -> usize {
        match &self.0 {
            Layout::Inline(bytes) => allocated_size(ARC_COUNTS_BYTES + bytes.len()),
            Layout::Apart(apart) if matches!(apart.value, Value::Own(..)) => apart.reserved(),
            Layout::Apart(apart) => {
                apart.reserved() + allocated_size(ARC_COUNTS_BYTES + size_of::<Apart>() + apart.head.len())
            }
        }
    }

    /// The part of its footprint that it has itself entered in the ledger.
    pub(super) fn reserved(&self) -> usize {
        match &self.0 {
            Layout::Inline(_) => 0,
            Layout::Apart(apart) => apart.reserved(),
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
        write!(f, "Record({} bytes)", self.length())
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
