//! An object that small entries share: `format (1), frame...`, where a frame is `XXH3 of the body (8), body`.

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::listing::Listing;
use super::sealed::FORMAT;
use crate::lower::Body;

pub(super) const SUM_BYTES: usize = 8;

pub(super) struct PackBuilder {
    pub id: u64,
    bytes: Vec<u8>,
}

fn sum(listing: &Listing, body: &[u8]) -> [u8; SUM_BYTES] {
    xxh3_64_with_seed(body, listing.hash ^ listing.version).to_le_bytes()
}

pub(super) fn is_sound(listing: &Listing, frame: &[u8]) -> bool {
    frame.split_first_chunk().is_some_and(|(found, body)| *found == sum(listing, body))
}

impl PackBuilder {
    pub(super) fn new(id: u64, capacity: usize) -> Self {
        let mut bytes = Vec::with_capacity(1 + capacity);
        bytes.push(FORMAT);
        Self { id, bytes }
    }

    pub(super) fn length(&self) -> usize {
        self.bytes.len()
    }

    /// Notes in the listing where it went.
    pub(super) fn add(&mut self, listing: &mut Listing, body: &Body) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&[0; SUM_BYTES]);
        body.write(&mut self.bytes);
        let (place, body) = self.bytes[start..].split_at_mut(SUM_BYTES);
        place.copy_from_slice(&sum(listing, body));
        self.locate(listing, start);
    }

    pub(super) fn add_frame(&mut self, listing: &mut Listing, frame: &[u8]) {
        self.bytes.extend_from_slice(frame);
        self.locate(listing, self.bytes.len() - frame.len());
    }

    fn locate(&self, listing: &mut Listing, start: usize) {
        listing.pack = self.id;
        listing.offset = start as u32;
        listing.length = (self.bytes.len() - start) as u32;
    }

    pub(super) fn finish(self) -> Bytes {
        self.bytes.into()
    }
}
