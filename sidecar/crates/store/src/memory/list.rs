//! Doubly linked lists threaded through a shard's rows by index.

use super::item::Row;

const NIL: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub struct Links {
    older: u32,
    newer: u32,
}

impl Links {
    pub const NONE: Self = Self { older: NIL, newer: NIL };
}

#[derive(Clone, Copy)]
pub struct List {
    /// Past every row if it is empty.
    pub oldest: u32,
    newest: u32,
}

impl List {
    pub const EMPTY: Self = Self { oldest: NIL, newest: NIL };

    pub fn push(&mut self, rows: &mut [Row], index: u32) {
        rows[index as usize].links = Links { older: self.newest, newer: NIL };
        match self.newest {
            NIL => self.oldest = index,
            newest => rows[newest as usize].links.newer = index,
        }
        self.newest = index;
    }

    pub fn unlink(&mut self, rows: &mut [Row], index: u32) {
        let Links { older, newer } = rows[index as usize].links;
        match older {
            NIL => self.oldest = newer,
            older => rows[older as usize].links.newer = newer,
        }
        match newer {
            NIL => self.newest = older,
            newer => rows[newer as usize].links.older = older,
        }
    }

    /// From the oldest to the newest.
    pub fn iter(self, rows: &[Row]) -> impl Iterator<Item = u32> {
        let unless_nil = |index| Some(index).filter(|index| *index != NIL);
        std::iter::successors(unless_nil(self.oldest), move |index| unless_nil(rows[*index as usize].links.newer))
    }
}
