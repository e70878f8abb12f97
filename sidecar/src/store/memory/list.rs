//! Doubly linked lists threaded through a shard's slab by index.

use super::shard::Item;

pub const NIL: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub struct Links {
    pub older: u32,
    pub newer: u32,
}

/// Which of an item's two pairs of links a list uses.
#[derive(Clone, Copy)]
pub enum Thread {
    Queue = 0,
    Slot = 1,
}

#[derive(Clone, Copy)]
pub struct List {
    pub oldest: u32,
    newest: u32,
}

impl List {
    pub const EMPTY: Self = Self { oldest: NIL, newest: NIL };

    pub fn push(&mut self, items: &mut [Item], thread: Thread, index: u32) {
        items[index as usize].links[thread as usize] = Links { older: self.newest, newer: NIL };
        match self.newest {
            NIL => self.oldest = index,
            newest => items[newest as usize].links[thread as usize].newer = index,
        }
        self.newest = index;
    }

    pub fn unlink(&mut self, items: &mut [Item], thread: Thread, index: u32) {
        let Links { older, newer } = items[index as usize].links[thread as usize];
        match older {
            NIL => self.oldest = newer,
            older => items[older as usize].links[thread as usize].newer = newer,
        }
        match newer {
            NIL => self.newest = older,
            newer => items[newer as usize].links[thread as usize].older = older,
        }
    }

    /// From the oldest to the newest.
    pub fn iter(self, items: &[Item], thread: Thread) -> impl Iterator<Item = &Item> {
        std::iter::successors(items.get(self.oldest as usize), move |item| {
            items.get(item.links[thread as usize].newer as usize)
        })
    }
}
