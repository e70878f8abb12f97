//! What the log is made of. docs/internals/storage.md describes it, and later releases must read it as it is.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::ownership_history::{Change, OwnershipHistory};
use crate::clock::shifted;
use crate::lower::{Body, GroupPrint};
use crate::slots::Slot;

pub(super) const MARKER: u8 = 0xF5;
/// `marker (1), head's sum (4), body's sum (4), event's length (3) and its check (1), body's length (4), synced position (8)`
pub const PREFIX_BYTES: usize = 25;
/// Of an event and of a body, so that a damaged length cannot ask for much memory.
pub const MOST_BYTES: usize = 2 << 20;
/// About what an entry takes of its hint.
pub(super) const HINT_BYTES: u64 = 40;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub segment: u32,
    pub offset: u32,
}

/// Where a frame is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub start: Position,
    pub length: u32,
}

impl Place {
    pub fn end(self) -> Position {
        Position { offset: self.start.offset + self.length, ..self.start }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Event {
    /// The only one with a body.
    Put(Summary),
    Drop(#[serde(with = "postcard::fixint::le")] u64),
    Clear(Slot),
    /// The segments before this one no longer count.
    Trim(u32),
    /// Nothing before this counts.
    Lost,
    /// The segment's last.
    End,
    OwnershipHistory(Box<OwnershipHistory>),
    Changed {
        epoch: u64,
        change: Change,
    },
    /// Entries whose time was up by then are gone, even if the clock is set back.
    Expired(u64),
}

impl Event {
    /// `None` if that changes nothing.
    pub(super) fn shifted(&self, step: i64) -> Option<Self> {
        match self {
            _ if step == 0 => None,
            Self::Put(put) => Some(Self::Put(Summary { until: Some(shifted(put.until?, step)), ..put.clone() })),
            Self::Expired(time) => Some(Self::Expired(shifted(*time, step))),
            _ => None,
        }
    }
}

/// All that the index needs of an entry.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Summary {
    #[serde(with = "postcard::fixint::le")]
    pub hash: u64,
    pub group: GroupPrint,
    pub version: u64,
    /// In Unix microseconds.
    pub until: Option<u64>,
    /// Of its key, and of its value unless that has a file.
    pub bytes: u32,
    pub is_proxied: bool,
    pub tags: Vec<u64>,
    /// The id and length of a streamed value.
    pub file: Option<(u64, u64)>,
}

/// A frame that has its place, and is yet to be written.
pub struct Queued {
    pub at: Position,
    pub event: Vec<u8>,
    pub body: Option<Body>,
}

/// It covers where the frame is and on which disk, so no value can pass for a frame.
fn head_sum(disk: u64, at: Position, head: &[u8]) -> u32 {
    xxh3_64_with_seed(&head[5..], disk ^ (u64::from(at.segment) << 32 | u64::from(at.offset))) as u32
}

/// A damaged length must not make a whole frame look like one that the file's end has cut short.
fn checked(length: u32) -> u32 {
    let [low, middle, high, _] = length.to_le_bytes();
    u32::from_le_bytes([low, middle, high, low ^ middle ^ high])
}

impl Queued {
    pub fn length(&self) -> usize {
        PREFIX_BYTES + self.event.len() + self.body.as_ref().map_or(0, Body::length)
    }

    pub fn write(&self, disk: u64, synced: Position, bytes: &mut Vec<u8>) {
        let start = bytes.len();
        let head_length = PREFIX_BYTES + self.event.len();
        let numbers = [
            0,
            0,
            checked(self.event.len() as u32),
            (self.length() - head_length) as u32,
            synced.segment,
            synced.offset,
        ];
        bytes.push(MARKER);
        bytes.extend(numbers.into_iter().flat_map(u32::to_le_bytes));
        bytes.extend_from_slice(&self.event);
        self.body.iter().for_each(|body| body.write(bytes));
        let (head, body) = bytes[start..].split_at_mut(head_length);
        head[5..9].copy_from_slice(&(xxh3_64(body) as u32).to_le_bytes());
        let sum = head_sum(disk, self.at, head);
        head[1..5].copy_from_slice(&sum.to_le_bytes());
    }
}

/// Not to be believed until [`Prefix::head_is_sound`].
pub(super) struct Prefix {
    head_sum: u32,
    body_sum: u32,
    pub head_length: usize,
    pub length: usize,
    /// How far the log had been synced when this was written.
    pub synced: Position,
}

impl Prefix {
    pub(super) fn read(bytes: &[u8]) -> Option<Self> {
        let (&MARKER, numbers) = bytes.get(..PREFIX_BYTES)?.split_first()? else { return None };
        let numbers: &[[u8; 4]; 6] = numbers.as_chunks().0.try_into().ok()?;
        let [head_sum, body_sum, event, body, segment, offset] = numbers.map(u32::from_le_bytes);
        let event = (checked(event) == event).then_some(event & 0xFF_FFFF)?;
        let event = event as usize;
        let body = body as usize;
        let synced = Position { segment, offset };
        let head_length = PREFIX_BYTES + event;
        (event.max(body) <= MOST_BYTES).then(|| Self {
            head_sum,
            body_sum,
            head_length,
            length: head_length + body,
            synced,
        })
    }

    pub(super) fn head_is_sound(&self, disk: u64, at: Position, frame: &[u8]) -> bool {
        frame.get(..self.head_length).is_some_and(|head| head_sum(disk, at, head) == self.head_sum)
    }

    /// The [`Summary::until`] of a put.
    pub(super) fn until(&self, frame: &[u8]) -> Option<u64> {
        let Ok(Event::Put(put)) = postcard::from_bytes(frame.get(PREFIX_BYTES..self.head_length)?) else { return None };
        put.until
    }

    pub(super) fn body_is_sound(&self, frame: &[u8]) -> bool {
        frame.get(self.head_length..self.length).is_some_and(|body| xxh3_64(body) as u32 == self.body_sum)
    }
}

/// A sealed segment's events without their bodies, so that a start reads little. It is believed over the segment.
#[derive(Default)]
pub struct Hint(Vec<u8>);

impl Hint {
    pub fn length(&self) -> usize {
        self.0.len()
    }

    /// Frames follow each other, so their lengths give their places.
    pub fn add(&mut self, frame_length: u32, event: &[u8]) {
        self.0.extend_from_slice(&frame_length.to_le_bytes());
        self.0.extend_from_slice(event);
    }

    pub fn sealed(&self, disk: u64, segment: u32) -> Vec<u8> {
        [&self.0[..], &xxh3_64_with_seed(&self.0, disk ^ u64::from(segment)).to_le_bytes()].concat()
    }

    pub fn unseal(mut bytes: Vec<u8>, disk: u64, segment: u32) -> Option<Self> {
        let (events, sum) = bytes.split_last_chunk()?;
        let is_sound = xxh3_64_with_seed(events, disk ^ u64::from(segment)).to_le_bytes() == *sum;
        bytes.truncate(bytes.len() - 8);
        is_sound.then_some(Self(bytes))
    }

    /// One that cannot be read ends them, as [`Event::Lost`].
    pub fn events(&self, segment: u32) -> impl Iterator<Item = (Place, Event)> {
        let mut rest = &self.0[..];
        let mut start = Position { segment, offset: 0 };
        std::iter::from_fn(move || {
            let (length, bytes) = rest.split_first_chunk()?;
            let place = Place { start, length: u32::from_le_bytes(*length).min(u32::MAX - start.offset) };
            let (event, after) = postcard::take_from_bytes(bytes).unwrap_or((Event::Lost, &[]));
            rest = after;
            start = place.end();
            Some((place, event))
        })
    }
}

pub fn encode(event: &Event) -> Vec<u8> {
    // Nothing in an event can fail to be encoded.
    postcard::to_extend(event, Vec::with_capacity(48)).unwrap_or_default()
}

pub(super) fn log_name(segment: u32) -> String {
    format!("{segment:010}.log")
}

pub(super) fn hint_name(segment: u32) -> String {
    format!("{segment:010}.hint")
}

pub fn value_name(id: u64) -> String {
    format!("{id}.value")
}
