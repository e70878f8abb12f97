//! Where a shard keeps its records.
//!
//! A small one is copied into a page with others of its size, and copied out for each reader. That saves the counts
//! and the pointer that sharing it would take, a fifth of its memory. Slabs have no holes: the last record fills
//! the place of one that goes, so eviction frees whole pages.

use super::prefetch::prefetch;
use crate::head;
use crate::record::Record;

/// A slab's first pages are small, as most slabs hold little. Later ones are large, as the allocator keeps 136 bytes
/// of bookkeeping for each.
const FIRST_PAGES: usize = 32;
const FIRST_PAGE_BYTES: usize = 4 << 10;
const LATER_PAGE_BYTES: usize = 32 << 10;
const STEP_BYTES: usize = 16;
const LARGEST_CELL_BYTES: usize = 256;
/// A cell begins with the index of its row, which has to hear when the cell moves.
const OWNER_BYTES: usize = 4;

#[derive(Clone, Copy)]
#[repr(Rust, packed)]
pub(super) struct Place {
    pub position: u32,
    /// Of a small record, and otherwise 0.
    length: u8,
}

#[derive(Default)]
pub(super) struct Slabs {
    /// By cell size.
    small: Vec<Slab>,
    shared: Vec<(Record, u32)>,
}

#[derive(Default)]
struct Slab {
    pages: Vec<Box<[u8]>>,
    count: usize,
}

/// Tags are left out so that a footprint follows from a length.
fn small_bytes(record: &Record) -> Option<&[u8]> {
    let is_small = |bytes: &&[u8]| (1..=LARGEST_CELL_BYTES - OWNER_BYTES).contains(&bytes.len());
    record.as_one_piece().filter(is_small).filter(|_| record.tags().next().is_none())
}

fn cell_bytes(length: usize) -> usize {
    (OWNER_BYTES + length).next_multiple_of(STEP_BYTES)
}

fn slab_for(length: usize) -> usize {
    cell_bytes(length) / STEP_BYTES - 1
}

/// The page, and the cell's bytes in it.
fn locate(position: usize, length: usize) -> (usize, std::ops::Range<usize>) {
    let size = cell_bytes(length);
    let (pages_before, position, a_page) = match position.checked_sub(FIRST_PAGE_BYTES / size * FIRST_PAGES) {
        Some(later) => (FIRST_PAGES, later, LATER_PAGE_BYTES / size),
        None => (0, position, FIRST_PAGE_BYTES / size),
    };
    let start = position % a_page * size;
    (pages_before + position / a_page, start..start + size)
}

impl Slabs {
    pub(super) fn footprint(record: &Record) -> usize {
        small_bytes(record).map_or_else(|| record.footprint() + size_of::<(Record, u32)>(), |it| cell_bytes(it.len()))
    }

    pub(super) fn add(&mut self, record: Record, owner: u32) -> Place {
        let Some(bytes) = small_bytes(&record) else {
            self.shared.push((record, owner));
            return Place { position: self.shared.len() as u32 - 1, length: 0 };
        };
        let number = slab_for(bytes.len());
        if self.small.len() <= number {
            self.small.resize_with(number + 1, Slab::default);
        }
        let slab = &mut self.small[number];
        let (page, cell) = locate(slab.count, bytes.len());
        if page == slab.pages.len() {
            slab.pages.push(vec![0; if page < FIRST_PAGES { FIRST_PAGE_BYTES } else { LATER_PAGE_BYTES }].into());
        }
        let cell = &mut slab.pages[page][cell];
        cell[..OWNER_BYTES].copy_from_slice(&owner.to_ne_bytes());
        cell[OWNER_BYTES..][..bytes.len()].copy_from_slice(bytes);
        slab.count += 1;
        Place { position: slab.count as u32 - 1, length: bytes.len() as u8 }
    }

    /// Puts the record where another is, if it needs the same kind of place. Otherwise it is given back.
    pub(super) fn overwrite(&mut self, place: Place, record: Record) -> Result<Place, Record> {
        let position = place.position as usize;
        match (small_bytes(&record), usize::from(place.length)) {
            (None, 0) => self.shared[position].0 = record,
            (Some(bytes), length @ 1..) if slab_for(bytes.len()) == slab_for(length) => {
                let (page, cell) = locate(position, length);
                self.small[slab_for(length)].pages[page][cell][OWNER_BYTES..][..bytes.len()].copy_from_slice(bytes);
                return Ok(Place { length: bytes.len() as u8, ..place });
            }
            _ => return Err(record),
        }
        Ok(place)
    }

    /// A small record's bytes, or else the shared one.
    fn at(&self, Place { position, length }: Place) -> Result<&[u8], &Record> {
        let position = position as usize;
        let length = usize::from(length);
        if length == 0 {
            return Err(&self.shared[position].0);
        }
        let (page, cell) = locate(position, length);
        Ok(&self.small[slab_for(length)].pages[page][cell][OWNER_BYTES..][..length])
    }

    pub(super) fn prefetch(&self, place: Place) {
        self.at(place).map_or_else(prefetch, prefetch);
    }

    pub(super) fn get(&self, place: Place) -> Record {
        self.at(place).map_or_else(Record::clone, Record::from_one_piece)
    }

    pub(super) fn key(&self, place: Place) -> &[u8] {
        self.at(place).map_or_else(Record::key, head::key_in)
    }

    /// The record's footprint, and its tags.
    pub(super) fn weigh(&self, place: Place) -> (usize, usize) {
        match place.length {
            0 => self.at(place).err().map_or((0, 0), |record| (Self::footprint(record), record.tags().count())),
            length => (cell_bytes(length.into()), 0),
        }
    }

    /// Also returns the owner of the record that has now taken this position, if one has.
    pub(super) fn take(&mut self, place: Place) -> (Record, Option<u32>) {
        let position = place.position as usize;
        let length = usize::from(place.length);
        if length == 0 {
            let (record, _) = self.shared.swap_remove(position);
            if self.shared.len() < self.shared.capacity() / 4 {
                self.shared.shrink_to(self.shared.capacity() / 2);
            }
            return (record, self.shared.get(position).map(|(_, owner)| *owner));
        }
        let record = self.get(place);
        let slab = &mut self.small[slab_for(length)];
        slab.count -= 1;
        let (last_page, last_cell) = locate(slab.count, length);
        let (page, cell) = locate(position, length);
        let mut last = [0; LARGEST_CELL_BYTES];
        last[..cell.len()].copy_from_slice(&slab.pages[last_page][last_cell.clone()]);
        slab.pages[page][cell.clone()].copy_from_slice(&last[..cell.len()]);
        if last_cell.start == 0 {
            slab.pages.pop();
        }
        let owner = last.first_chunk().map(|owner| u32::from_ne_bytes(*owner));
        (record, owner.filter(|_| position < slab.count))
    }

    pub(super) fn set_owner(&mut self, Place { position, length }: Place, owner: u32) {
        let position = position as usize;
        let length = usize::from(length);
        if length == 0 {
            self.shared[position].1 = owner;
        } else {
            let (page, cell) = locate(position, length);
            self.small[slab_for(length)].pages[page][cell][..OWNER_BYTES].copy_from_slice(&owner.to_ne_bytes());
        }
    }

    /// Each survivor of many evictions would otherwise keep the pages of its neighbours resident.
    pub(super) fn gather_shared(&mut self, most_bytes: usize) {
        // The old places are freed last, or the next survivor would take one.
        let mut old = Vec::new();
        let mut bytes = 0;
        for (record, _) in &mut self.shared {
            if bytes < most_bytes {
                old.extend(record.relocate().inspect(|_| bytes += record.footprint()));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::RecordHead;

    #[test]
    fn a_record_outlasts_the_moves_that_fill_holes_in_pages_of_both_sizes() {
        let record = |number: u32| Record::inline(RecordHead::new(&number.to_be_bytes()), &[number as u8; 90]);
        let mut slabs = Slabs::default();
        let mut places: Vec<_> = (0..5000).map(|number| slabs.add(record(number), number)).collect();
        assert!(slabs.small.last().unwrap().pages.len() > FIRST_PAGES + 1);
        for number in (0..5000).map(|step| step * 1237 % 5000) {
            let (taken, moved) = slabs.take(places[number]);
            assert_eq!(taken.as_one_piece(), record(number as u32).as_one_piece());
            moved.inspect(|moved| places[*moved as usize] = places[number]);
        }
        assert!(slabs.small.iter().all(|slab| slab.pages.is_empty()));
    }
}
