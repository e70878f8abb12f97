//! How a streamed value is laid out in a file or an object.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

const BLOCK: usize = 64 << 10;
const SUM: usize = 8;

/// The layout of a streamed value in a file or an object, so that any range of it can be checked: blocks of 64 KiB,
/// each followed by its XXH3 under a seed of the value's id plus the block's number.
pub(crate) struct Blocks {
    id: u64,
    bytes: Vec<u8>,
    /// Of the value, so far.
    length: u64,
}

impl Blocks {
    pub(crate) const HELD_BACK: usize = 2 * BLOCK;
    pub(crate) const STRIDE: usize = BLOCK + SUM;

    pub(crate) fn new(id: u64) -> Self {
        Self { id, bytes: Vec::new(), length: 0 }
    }

    pub(crate) fn length(&self) -> u64 {
        self.length
    }

    /// Takes from `input` until `full` bytes are laid out, a whole number of strides, and then returns those.
    pub(crate) fn fill(&mut self, input: &mut &[u8], full: usize) -> Option<Vec<u8>> {
        while !input.is_empty() {
            self.bytes.reserve_exact(full - self.bytes.len());
            let (taken, rest) = input.split_at(input.len().min(BLOCK - self.length as usize % BLOCK));
            self.bytes.extend_from_slice(taken);
            *input = rest;
            self.length += taken.len() as u64;
            if self.length.is_multiple_of(BLOCK as u64) {
                self.end_block(BLOCK);
                if self.bytes.len() == full {
                    return Some(std::mem::take(&mut self.bytes));
                }
            }
        }
        None
    }

    /// What is left at the value's end.
    pub(crate) fn rest(&mut self) -> Vec<u8> {
        if let length @ 1.. = self.length as usize % BLOCK {
            self.end_block(length);
        }
        std::mem::take(&mut self.bytes)
    }

    fn end_block(&mut self, length: usize) {
        let sum = sum(self.id, (self.length - 1) / BLOCK as u64, &self.bytes[self.bytes.len() - length..]);
        self.bytes.extend_from_slice(&sum);
    }

    pub(crate) fn stored_length(length: u64) -> u64 {
        length + length.div_ceil(BLOCK as u64) * SUM as u64
    }

    /// The stored bytes of the blocks that this part of a value lies in.
    pub(crate) fn covering(wanted: &Range<u64>, length: u64) -> Range<u64> {
        let block = BLOCK as u64;
        let stride = Self::STRIDE as u64;
        wanted.start / block * stride..Self::stored_length(length).min(wanted.end.div_ceil(block) * stride)
    }

    /// Turns what [`Blocks::covering`] names into the part itself, and says whether it was sound.
    pub(crate) fn open(id: u64, wanted: &Range<u64>, stored: &mut Vec<u8>) -> bool {
        let first = wanted.start / BLOCK as u64;
        let mut skipped = wanted.start as usize % BLOCK;
        let mut kept = 0;
        for (number, start) in (first..).zip((0..stored.len()).step_by(Self::STRIDE)) {
            let end = stored.len().min(start + Self::STRIDE);
            match stored[start..end].split_last_chunk() {
                Some((block, found)) if *found == sum(id, number, block) && skipped <= block.len() => {}
                _ => return false,
            }
            let part = start + std::mem::take(&mut skipped)..end - SUM;
            stored.copy_within(part.clone(), kept);
            kept += part.len();
        }
        let length = (wanted.end - wanted.start) as usize;
        stored.truncate(length);
        kept >= length
    }
}

fn sum(id: u64, number: u64, block: &[u8]) -> [u8; SUM] {
    xxh3_64_with_seed(block, id.wrapping_add(number)).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn any_range_reads_back_unless_one_of_its_blocks_is_damaged() {
        let mut random = StdRng::seed_from_u64(1);
        for length in [1, BLOCK - 1, BLOCK, BLOCK + 1, 2 * BLOCK, 5 * BLOCK + 77] {
            let value: Vec<u8> = (0..length).map(|_| random.random()).collect();
            let mut blocks = Blocks::new(9);
            let mut stored = Vec::new();
            for mut chunk in value.chunks(50_001) {
                stored.extend(std::iter::from_fn(|| blocks.fill(&mut chunk, 2 * Blocks::STRIDE)).flatten());
            }
            stored.extend(blocks.rest());
            assert_eq!(stored.len() as u64, Blocks::stored_length(length as u64));
            for _ in 0..20 {
                let start = random.random_range(0..length);
                let end = random.random_range(start..length) + 1;
                let wanted = start as u64..end as u64;
                let covering = Blocks::covering(&wanted, length as u64);
                let mut read = stored[covering.start as usize..covering.end as usize].to_vec();
                let mut damaged = read.clone();
                let at = random.random_range(0..read.len());
                damaged[at] ^= 1;
                assert!(Blocks::open(9, &wanted, &mut read) && read == value[start..end]);
                assert!(!Blocks::open(9, &wanted, &mut damaged));
            }
        }
    }
}
