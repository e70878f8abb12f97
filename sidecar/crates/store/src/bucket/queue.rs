//! The entries that wait to be sent to the bucket and committed. It does no I/O itself.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::listing::Listing;
use super::name::Name;
use crate::clock::Moment;
use crate::entry::Entry;
use crate::record::Record;

/// How long an entry waits for others to share its requests.
pub(super) const GATHER: Duration = Duration::from_millis(2500);

/// Past this many, the sweep finds them.
const MOST_UNLISTED: usize = 4096;

/// An upload's place in the table, and its listing.
const BYTES_AN_UPLOAD: usize = 320;

#[derive(Clone)]
pub(super) struct Upload {
    pub ticket: u64,
    pub queued: Moment,
    pub entry: Entry,
    /// It has its place once it `is_packed`.
    pub listing: Listing,
    pub is_packed: bool,
    /// It is too large to pack, and its own object is yet to be made.
    pub needs_object: bool,
    /// Its value was in an object of its own before it was put.
    pub came_with_object: bool,
    pub only_if_absent: bool,
    /// A write waits for it, as no other tier has its value. Until that write ends, no other member takes its slot.
    pub is_awaited: bool,
}

impl Upload {
    pub(super) fn bytes(&self) -> usize {
        Self::bytes_of(&self.entry.record)
    }

    /// A streamed value is not in memory.
    pub(super) fn bytes_of(record: &Record) -> usize {
        record.footprint() + BYTES_AN_UPLOAD
    }
}

#[derive(Default)]
pub(super) struct UploadQueue {
    pub uploads: BTreeMap<u64, Upload>,
    pub upload_bytes: usize,
    /// Uploads up to this ticket do not wait for others to share their pack.
    pub hurried: u64,
    /// Nor do those up to this one, since a caller waits for their room.
    pub in_the_way: u64,
    /// Room that has been given to entries which are yet to be put.
    pub reserved_bytes: usize,
    pub finished_uploads: u64,
    /// A caller waited for room for `objectStore.timeout`, and no upload has finished since that wait began.
    pub is_stalled: bool,
    /// When the last awaited upload that was given up had been queued.
    pub last_given_up: Option<Moment>,
    /// What is in a commit that may yet land.
    pub in_doubt: BTreeSet<u64>,
    /// Packs that the log is yet to hear of, even if all their entries have gone meanwhile.
    pub sent_packs: BTreeMap<u64, u32>,
    /// Objects that were made for entries which went before any commit listed them.
    pub unlisted: Vec<Name>,
}

impl UploadQueue {
    pub(super) fn finish_upload(&mut self, hash: u64) {
        self.take_upload(hash);
        self.finished_uploads += 1;
        self.is_stalled = false;
    }

    fn take_upload(&mut self, hash: u64) -> Option<Upload> {
        self.uploads.remove(&hash).inspect(|upload| self.upload_bytes -= upload.bytes())
    }

    pub(super) fn forget_upload(&mut self, hash: u64) {
        // An object that came with its record may be listed already.
        let upload = self.take_upload(hash).filter(|upload| !upload.came_with_object);
        if let Some((id, _)) = upload.and_then(|upload| upload.listing.alone)
            && !self.in_doubt.contains(&hash)
            && self.unlisted.len() < MOST_UNLISTED
        {
            self.unlisted.push(Name::Alone { hash, id });
        }
    }

    pub(super) fn forget_uploads(&mut self, is_unwanted: impl Fn(&Upload) -> bool) {
        let unwanted = self.uploads.values().filter(|upload| is_unwanted(upload)).map(|upload| upload.listing.hash);
        unwanted.collect::<Vec<_>>().into_iter().for_each(|hash| self.forget_upload(hash));
    }

    /// As [`UploadQueue::forget_uploads`], where no later change replaces them, so the writes that wait for them must
    /// fail.
    pub(super) fn give_up_uploads(&mut self, is_unwanted: impl Fn(&Upload) -> bool) {
        let awaited = self.uploads.values().filter(|upload| upload.is_awaited && is_unwanted(upload));
        self.last_given_up = self.last_given_up.max(awaited.map(|upload| upload.queued).max());
        self.forget_uploads(is_unwanted);
    }
}
