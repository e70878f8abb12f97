//! One object of the index. Its head alone says whether a key is there, so that is what a member keeps cached.
//!
//! ```text
//! part = sealed(hash (8)..., end of each block (4)...), sealed(up to 128 listings)...
//! ```

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::listing::Listing;
use super::sealed::{self, is_sealed};

const BLOCK: usize = 128;
const MOST_LISTINGS: usize = 16 << 10;
const MOST_BYTES: usize = 1 << 20;
const SEAL_BYTES: usize = 9;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Part {
    pub id: u64,
    /// Its lowest hash.
    pub first: u64,
    pub count: u32,
}

impl Part {
    pub(super) fn head(&self) -> Range<u64> {
        let count = (self.count as usize).min(MOST_LISTINGS);
        0..(SEAL_BYTES + 8 * count + 4 * count.div_ceil(BLOCK)) as u64
    }

    /// `head` is what [`Part::head`] names, and is known to be sound.
    fn sections<'a>(&self, head: &'a [u8]) -> (&'a [[u8; 8]], &'a [[u8; 4]]) {
        let inner = head.get(1..head.len().saturating_sub(8)).unwrap_or_default();
        let (hashes, ends) = inner.split_at_checked(8 * self.count as usize).unwrap_or_default();
        (hashes.as_chunks().0, ends.as_chunks().0)
    }

    pub(super) fn blocks<'a>(&self, head: &'a [u8]) -> impl Iterator<Item = Range<u64>> + use<'a> {
        let base = self.head().end;
        let mut start = 0;
        self.sections(head).1.iter().map(move |end| {
            let end = u64::from(u32::from_le_bytes(*end));
            base + std::mem::replace(&mut start, end)..base + end
        })
    }

    pub(super) fn block_with(&self, hash: u64, head: &[u8]) -> Option<Range<u64>> {
        let place = self.sections(head).0.binary_search_by_key(&hash, |bytes| u64::from_le_bytes(*bytes)).ok()?;
        self.blocks(head).nth(place / BLOCK)
    }

    /// Those of a whole part, but for what is damaged.
    pub(super) fn listings(&self, bytes: &[u8]) -> Vec<Listing> {
        let cut = |range: Range<u64>| bytes.get(range.start as usize..range.end as usize);
        let head = cut(self.head()).filter(|head| is_sealed(head));
        let blocks = self.blocks(head.unwrap_or_default()).filter_map(cut);
        blocks.filter_map(|block| sealed::decode::<Vec<Listing>>(block).ok()?).flatten().collect()
    }
}

/// Takes listings in the order of their hashes.
#[derive(Default)]
pub(super) struct PartBuilder {
    hashes: Vec<u64>,
    block: Vec<Listing>,
    ends: Vec<u32>,
    blocks: Vec<u8>,
}

impl PartBuilder {
    /// Says whether it is full.
    pub(super) fn add(&mut self, listing: Listing) -> bool {
        self.hashes.push(listing.hash);
        self.block.push(listing);
        if self.block.len() == BLOCK {
            self.end_block();
        }
        self.hashes.len() == MOST_LISTINGS || self.blocks.len() >= MOST_BYTES
    }

    fn end_block(&mut self) {
        if !self.block.is_empty() {
            self.blocks.extend_from_slice(&sealed::encode(&std::mem::take(&mut self.block)));
            self.ends.push(self.blocks.len() as u32);
        }
    }

    /// `None` if it is empty.
    pub(super) fn finish(mut self, id: u64) -> Option<(Part, Bytes)> {
        self.end_block();
        let part = Part { id, first: *self.hashes.first()?, count: self.hashes.len() as u32 };
        let mut bytes = sealed::seal(|mut head| {
            head.extend(self.hashes.iter().flat_map(|hash| hash.to_le_bytes()));
            head.extend(self.ends.iter().flat_map(|end| end.to_le_bytes()));
            head
        });
        bytes.append(&mut self.blocks);
        Some((part, bytes.into()))
    }
}
