//! A key, its value and what describes it: immutable, and shared with every reader without a copy.

use std::any::Any;
use std::fmt;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use futures_util::future::BoxFuture;
use http::StatusCode;

use crate::failure::Failure;
use crate::head::{Field, RecordHead, fields_in, head_length, key_in};
use crate::ledger::{ALLOCATOR_PAGE_BYTES, Reservation, allocated_size};
use crate::meta::{CacheMeta, GroupTime, Kind, is_absence};

const ARC_COUNTS_BYTES: usize = 16;
/// jemalloc gives a larger allocation pages of its own.
const SHARES_PAGES_BELOW: usize = 4 * ALLOCATOR_PAGE_BYTES;

/// A value that is too large to hold, in a file, an object or a peer.
pub trait StreamedValue: Any + Send + Sync {
    fn length(&self) -> u64;

    /// From 1 to `most` bytes, at an offset within its length.
    fn read_at(&self, offset: u64, most: usize) -> BoxFuture<'_, Result<Record, Failure>>;
}

#[derive(Clone)]
pub struct Record(Layout);

const _: () = assert!(size_of::<Record>() == 2 * size_of::<usize>());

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
    Streamed(Arc<dyn StreamedValue>),
    /// A peer sent it, and this node had no memory to receive it. It is a variant here, and not of [`Layout`], because
    /// a third layout would make every record a word larger.
    Missing,
}

impl Apart {
    fn value(&self) -> &[u8] {
        match &self.value {
            Value::Own(bytes, _) => bytes,
            Value::Within(other, range) => &other.value()[range.clone()],
            Value::Streamed(_) | Value::Missing => &[],
        }
    }

    fn reserved(&self) -> usize {
        match &self.value {
            Value::Own(_, reservation) => reservation.bytes(),
            Value::Within(other, _) => other.reserved(),
            Value::Streamed(_) | Value::Missing => 0,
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

    /// Copies the value, so the record keeps no larger buffer alive.
    pub fn inline(RecordHead(head): RecordHead, value: &[u8]) -> Self {
        // One allocation. To extend the head would take a second.
        let mut bytes: Arc<[u8]> = std::iter::repeat_n(0, head.len() + value.len()).collect();
        let (for_head, for_value) = Arc::make_mut(&mut bytes).split_at_mut(head.len());
        for_head.copy_from_slice(&head);
        for_value.copy_from_slice(value);
        Self(Layout::Inline(bytes))
    }

    pub(super) fn reserved_or_inline(head: RecordHead, value: Vec<u8>, reservation: Option<Reservation>) -> Self {
        let Some(mut reservation) = reservation.filter(|_| !Self::fits_inline(value.len())) else {
            return Self::inline(head, &value);
        };
        let sizes = [ARC_COUNTS_BYTES + size_of::<Apart>(), head.0.len(), value.len()];
        let head = head.0.into();
        let value = value.into();
        reservation.settle_at(sizes.into_iter().map(allocated_size).sum());
        Self(Layout::Apart(Arc::new(Apart { head, value: Value::Own(value, reservation) })))
    }

    /// A part of the value under another head. A large one is not copied.
    pub fn part(&self, head: RecordHead, range: Range<usize>) -> Self {
        let value = match &self.0 {
            Layout::Apart(apart) if !Self::fits_inline(range.len()) => match &apart.value {
                Value::Own(..) | Value::Streamed(_) | Value::Missing => Value::Within(apart.clone(), range),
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
        Self(Layout::Apart(Arc::new(Apart { head: head.0.into(), value: Value::Streamed(value) })))
    }

    pub fn streamed(&self) -> Option<&Arc<dyn StreamedValue>> {
        match &self.0 {
            Layout::Apart(apart) if let Value::Streamed(streamed) = &apart.value => Some(streamed),
            _ => None,
        }
    }

    /// Of the value, wherever that is.
    pub fn length(&self) -> u64 {
        self.streamed().map_or(self.value().len() as u64, |streamed| streamed.length())
    }

    /// Moves a small value to a new allocation, which the allocator puts beside others of its size. Returns the old
    /// one.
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
        fields_in(self.head())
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

    /// Empty if it is streamed.
    pub fn value(&self) -> &[u8] {
        match &self.0 {
            Layout::Inline(bytes) => bytes.get(head_length(bytes)..).unwrap_or_default(),
            Layout::Apart(apart) => apart.value(),
        }
    }

    pub fn key(&self) -> &[u8] {
        key_in(self.head())
    }

    /// The head and then the value, if they share an allocation.
    pub(super) fn as_one_piece(&self) -> Option<&[u8]> {
        if let Layout::Inline(bytes) = &self.0 { Some(bytes) } else { None }
    }

    pub(super) fn from_one_piece(bytes: &[u8]) -> Self {
        Self(Layout::Inline(bytes.into()))
    }

    pub fn field(&self, wanted: Field) -> Option<&[u8]> {
        fields_in(self.head()).find(|(number, _)| *number == wanted as u8).map(|(_, value)| value)
    }

    pub fn tags(&self) -> impl Iterator<Item = &[u8]> {
        self.field(Field::Tags).into_iter().flat_map(|tags| tags.split(|byte| *byte == b','))
    }

    pub fn has_tag(&self, wanted: &[u8]) -> bool {
        self.tags().any(|tag| tag == wanted)
    }

    /// Stands for a record that a peer sent and this node had no memory to receive. It has no key and no value.
    pub fn missing() -> Self {
        static MISSING: LazyLock<Arc<Apart>> =
            LazyLock::new(|| Arc::new(Apart { head: Box::default(), value: Value::Missing }));
        Self(Layout::Apart(MISSING.clone()))
    }

    /// If so, it must be neither stored nor served.
    pub fn is_missing(&self) -> bool {
        matches!(&self.0, Layout::Apart(apart) if matches!(apart.value, Value::Missing))
    }

    /// An entry that says something of its key, and has no value.
    pub fn marker(key: &[u8], meta: &CacheMeta) -> Result<Self, Failure> {
        let mut head = RecordHead::new(key);
        meta.add_to(&mut head).map(|()| Self::inline(head, &[]))
    }

    pub fn meta(&self) -> Option<CacheMeta> {
        self.field(Field::CacheMeta).map(CacheMeta::decode)
    }

    pub fn group_time(&self) -> Option<GroupTime> {
        GroupTime::decode(self.field(Field::GroupTime)?)
    }

    /// What the origin answered, or as good as.
    pub fn status(&self) -> StatusCode {
        self.field(Field::CacheMeta).map_or(StatusCode::OK, CacheMeta::status_in)
    }

    pub fn is_absence(&self) -> bool {
        is_absence(self.status())
    }

    pub fn kind(&self) -> Option<Kind> {
        self.meta().map(|meta| meta.kind)
    }

    pub fn is_marker(&self) -> bool {
        matches!(self.kind(), Some(Kind::Unknown | Kind::Absent | Kind::Unshared | Kind::FillLease))
    }

    pub fn streamed_as<T: StreamedValue>(&self) -> Option<Arc<T>> {
        (self.streamed()?.clone() as Arc<dyn Any + Send + Sync>).downcast().ok()
    }

    /// Some of the value, wherever that is. `None` at its end.
    pub async fn piece(&self, offset: u64, most: usize) -> Result<Option<Record>, Failure> {
        let most = self.length().saturating_sub(offset).min(most as u64) as usize;
        match self.streamed() {
            _ if most == 0 => Ok(None),
            Some(streamed) => streamed.read_at(offset, most).await.map(Some),
            None => Ok(Some(self.part(RecordHead::new(&[]), offset as usize..offset as usize + most))),
        }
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

/// A message's records are missing until they have been received.
impl Default for Record {
    fn default() -> Self {
        Self::missing()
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
    fn a_record_returns_its_parts() {
        let mut head = RecordHead::new(b"key");
        head.add(Field::Tags, b"a,b").unwrap();
        head.add(Field::ETag, b"\"1\"").unwrap();
        let record = Record::inline(head, b"value");
        assert_eq!((record.key(), record.value()), (&b"key"[..], &b"value"[..]));
        assert_eq!(record.field(Field::ETag), Some(&b"\"1\""[..]));
        assert_eq!(record.field(Field::ContentType), None);
    }

    #[test]
    fn an_empty_value_is_not_missing() {
        assert!(Record::default().is_missing());
        assert!(!Record::inline(RecordHead::new(b""), b"").is_missing());
    }

    #[test]
    fn a_head_that_lies_about_its_lengths_is_refused_or_harmless() {
        assert!(RecordHead::from_wire(vec![9, 0, 0, 0, b'k']).is_none());
        assert!(RecordHead::from_wire(vec![]).is_none());
        let overrunning_field = RecordHead::from_wire(vec![1, 0, 3, 0, b'k', Field::ETag as u8, 200, 0]).unwrap();
        assert_eq!(Record::inline(overrunning_field, b"").field(Field::ETag), None);
    }
}
