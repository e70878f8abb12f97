//! The log's segments, and the frames that wait to be written. It does no I/O itself.

use std::collections::VecDeque;
use std::sync::Arc;

use super::frame::{self, Event, Hint, Place, Position, Queued};
use super::volume::VolumeFile;
use crate::clock::Moment;
use crate::lower::Body;

/// A hint is built in memory, so a segment of small frames ends early.
const LONGEST_HINT: usize = 512 << 10;
/// What the last blocks of a segment's two files may take beyond their lengths.
pub(super) const SLACK: u64 = 8 << 10;

pub(super) struct Segment {
    pub id: u32,
    pub file: Option<Arc<dyn VolumeFile>>,
    pub length: u32,
    /// Its length, and those of the files that it names, which are evicted with it.
    pub weight: u64,
    /// What it takes on the disk.
    pub bytes: u64,
    /// `None` once it is sealed.
    pub hint: Option<Hint>,
    pub is_closed: bool,
    /// Some of its frames are not in its file, and count only once its hint is written.
    pub is_broken: bool,
}

impl Segment {
    pub(super) fn sealed(id: u32, file: Option<Arc<dyn VolumeFile>>, bytes: u64) -> Self {
        Self { id, file, length: 0, weight: 0, bytes: bytes + SLACK, hint: None, is_closed: true, is_broken: false }
    }

    pub(super) fn end(&self) -> Position {
        Position { segment: self.id, offset: self.length }
    }
}

#[derive(Default)]
pub(super) struct Log {
    /// Oldest first, with no gap in their ids.
    pub segments: VecDeque<Segment>,
    pub next_id: u32,
    pub segment_bytes: u64,
    pub bytes: u64,
    pub queue: Vec<Queued>,
    /// Of the queue, and of what has left it and is being written.
    pub queued_bytes: usize,
    pub tail: Position,
    /// The end of the last frame without which a restart could bring something back.
    pub last_removal: Position,
    /// How far the log would last through a crash of the process, and through one of the machine.
    pub written: Position,
    pub synced: Position,
    /// Somebody waits for this much to be synced.
    pub sync_wanted: Position,
    /// Until it is tried again, frames go only to hints.
    pub is_failing: bool,
    pub failed_at: Option<Moment>,
    /// What turns a time in the index into one by the wall clock.
    pub clock_step: i64,
}

impl Log {
    pub(super) fn segment(&mut self, id: u32) -> Option<&mut Segment> {
        let first = self.segments.front()?.id;
        self.segments.get_mut(id.checked_sub(first)? as usize)
    }

    pub(super) fn first_unsealed(&self) -> Option<&Segment> {
        self.segments.iter().rev().take_while(|segment| segment.hint.is_some()).last()
    }

    pub(super) fn append(&mut self, event: &Event, body: Option<Body>) -> Place {
        if self.segments.back().is_none_or(|segment| segment.is_closed) {
            let new = Segment::sealed(self.next_id, None, 0);
            self.segments.push_back(Segment {
                hint: Some(Hint::default()),
                is_closed: false,
                is_broken: self.is_failing,
                ..new
            });
            self.next_id += 1;
            self.bytes += SLACK;
        }
        let last = self.segments.len() - 1;
        let segment = &mut self.segments[last];
        let body = body.map(|body| body.shifted(self.clock_step));
        let stepped = event.shifted(self.clock_step);
        let frame = Queued { at: segment.end(), event: frame::encode(stepped.as_ref().unwrap_or(event)), body };
        let place = Place { start: frame.at, length: frame.length() as u32 };
        let hint = segment.hint.get_or_insert_default();
        let bytes = (frame.length() + 4 + frame.event.len()) as u64;
        hint.add(place.length, &frame.event);
        let file = if let Event::Put(summary) = event { summary.file } else { None };
        segment.length += place.length;
        segment.weight += bytes + file.map_or(0, |(_, length)| length);
        segment.bytes += bytes;
        segment.is_closed = matches!(event, Event::End);
        let is_full = segment.weight >= self.segment_bytes || hint.length() >= LONGEST_HINT;
        self.bytes += bytes;
        self.tail = place.end();
        if !segment.is_broken {
            self.queued_bytes += frame.length();
            self.queue.push(frame);
        }
        if !matches!(event, Event::Put(_) | Event::End) {
            self.last_removal = place.end();
        }
        if is_full {
            self.close();
        }
        place
    }

    pub(super) fn close(&mut self) {
        if self.segments.back().is_some_and(|segment| !segment.is_closed) {
            self.append(&Event::End, None);
        }
    }

    /// Gives up on writing what is queued.
    pub(super) fn fail(&mut self, now: Moment) {
        self.is_failing = true;
        self.failed_at = Some(now);
        self.queued_bytes -= self.queue.drain(..).map(|frame| frame.length()).sum::<usize>();
        for segment in self.segments.iter_mut().filter(|segment| segment.hint.is_some()) {
            segment.is_broken = true;
            segment.is_closed = true;
        }
    }

    /// The segment is sealed, or gone with all before it.
    pub(super) fn settle(&mut self, id: u32) {
        let end = Position { segment: id + 1, offset: 0 };
        self.written = self.written.max(end);
        self.synced = self.synced.max(end);
    }

    pub(super) fn forget_through(&mut self, id: u32) {
        while let Some(segment) = self.segments.pop_front_if(|segment| segment.id <= id) {
            self.bytes -= segment.bytes;
        }
        self.settle(id);
    }
}
