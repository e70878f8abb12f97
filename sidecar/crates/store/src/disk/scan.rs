//! Reading a segment that has no sound hint.
//!
//! A bad frame is either torn or damaged. A torn one was being written when the machine stopped, so the log ends before
//! it. A damaged one had counted, so whatever it replaced must not come back.

use super::frame::{self, Event, Hint, MARKER, PREFIX_BYTES, Position, Prefix};
use super::volume::VolumeFile;

const READ_AT_ONCE: usize = 256 << 10;
const SECTOR: u64 = 512;

pub struct Scanned {
    pub hint: Hint,
    /// It stops short of its [`Event::End`].
    pub is_cut: bool,
    pub is_damaged: bool,
    /// The damage is that it ends before the point to which it had been synced.
    pub is_short: bool,
}

struct Window<'a> {
    file: Option<&'a dyn VolumeFile>,
    length: u64,
    start: u64,
    bytes: Vec<u8>,
    is_unreadable: bool,
    disk: u64,
    segment: u32,
}

impl Window<'_> {
    /// Fewer at the file's end.
    fn at(&mut self, offset: u64, count: usize) -> &[u8] {
        let end = self.length.min(offset + count as u64).max(offset);
        if offset < self.start || end > self.start + self.bytes.len() as u64 {
            self.start = offset;
            self.bytes.resize(self.length.saturating_sub(offset).min(count.max(READ_AT_ONCE) as u64) as usize, 0);
            if self.file.is_none_or(|file| file.read_at(&mut self.bytes, offset).is_err()) {
                self.is_unreadable = true;
                self.bytes.fill(!0);
            }
        }
        &self.bytes[(offset - self.start) as usize..(end - self.start) as usize]
    }

    fn head_at(&mut self, offset: u64) -> Option<Prefix> {
        let prefix = Prefix::read(self.at(offset, PREFIX_BYTES))?;
        let disk = self.disk;
        let at = Position { segment: self.segment, offset: offset as u32 };
        prefix.head_is_sound(disk, at, self.at(offset, prefix.head_length)).then_some(prefix)
    }

    fn next_head(&mut self, from: u64) -> Option<(u64, Prefix)> {
        (from..self.length).find_map(|offset| Some((offset, self.head_at(offset)?)))
    }

    /// Whether a later frame says that the log had been synced past `offset`.
    fn was_synced(&mut self, offset: u64) -> bool {
        let at = Position { segment: self.segment, offset: offset as u32 };
        let mut next = offset + 1;
        while let Some((found, prefix)) = self.next_head(next) {
            if prefix.synced > at {
                return true;
            }
            next = found + prefix.length as u64;
        }
        false
    }

    /// A sector that never reached the device reads as zeros.
    fn has_hole(&mut self, mut offset: u64, end: u64) -> bool {
        while offset < end {
            let next = (offset + 1).next_multiple_of(SECTOR);
            if self.at(offset, (next - offset) as usize).iter().all(|byte| *byte == 0) {
                return true;
            }
            offset = next;
        }
        false
    }

    fn is_cut_by_the_end(&mut self, offset: u64, head: Option<&Prefix>) -> bool {
        let left = (self.length - offset) as usize;
        let bytes = self.at(offset, PREFIX_BYTES);
        match head {
            Some(head) => left < head.length,
            None => bytes[0] == MARKER && Prefix::read(bytes).map_or(left < PREFIX_BYTES, |it| left < it.head_length),
        }
    }
}

/// For a segment that is known to have been synced to its end.
pub const WHOLE: u32 = u32::MAX;

/// `synced` is how many of its bytes are known to have been synced.
pub fn scan(file: Option<(&dyn VolumeFile, u64)>, disk: u64, segment: u32, synced: u32) -> Scanned {
    let synced = u64::from(synced);
    let length = file.map_or(0, |(_, length)| length.min(u32::MAX.into()));
    let file = file.map(|(file, _)| file);
    let mut window = Window { file, length, start: 0, bytes: Vec::new(), is_unreadable: false, disk, segment };
    let mut scanned = Scanned { hint: Hint::default(), is_cut: true, is_damaged: false, is_short: false };
    let mut offset = 0;
    let lost = frame::encode(&Event::Lost);
    let end = frame::encode(&Event::End);
    while offset < length && scanned.is_cut {
        let head = window.head_at(offset);
        let next = match &head {
            Some(head) => length.min(offset + head.length as u64),
            None => window.next_head(offset + 1).map_or(length, |(next, _)| next),
        };
        if !head.as_ref().is_some_and(|head| head.body_is_sound(window.at(offset, head.length))) {
            let looks_torn =
                next == length && window.is_cut_by_the_end(offset, head.as_ref()) || window.has_hole(offset, next);
            if looks_torn && offset >= synced && !window.is_unreadable && !window.was_synced(offset) {
                return scanned;
            }
            scanned.is_damaged = true;
        }
        // With its head, a damaged entry still replaces the one before, and is a miss when it is read.
        let event = head.map_or(&lost[..], |head| &window.at(offset, head.head_length)[PREFIX_BYTES..]);
        scanned.hint.add((next - offset) as u32, event);
        scanned.is_cut = event != end;
        offset = next;
    }
    if scanned.is_cut && offset < synced {
        scanned.hint.add(0, &lost);
        scanned.is_cut = false;
        scanned.is_short = true;
        scanned.is_damaged = true;
    }
    scanned
}
