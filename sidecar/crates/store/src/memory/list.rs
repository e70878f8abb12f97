//! Doubly linked lists threaded through a shard's rows by index.

use super::item::{Links, NIL, Row};

#[derive(Clone, Copy)]
pub(super) struct List {
    /// Past every row if it is empty.
    pub oldest: u32,
    newest: u32,
}

impl List {
    pub(super) const EMPTY: Self = Self { oldest: NIL, newest: NIL };

    pub(super) fn push(&mut self, rows: &mut [Row], index: u32) {
        rows[index as usize].links = Links { older: self.newest, newer: NIL };
        match self.newest {
            NIL => self.oldest = index,
            newest => rows[newest as usize].links.newer = index,
        }
        self.newest = index;
    }

    pub(super) fn unlink(&mut self, rows: &mut [Row], index: u32) {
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
    pub(super) fn iter(self, rows: &[Row]) -> impl Iterator<Item = u32> {
        let unless_nil = |index| Some(index).filter(|index| *index != NIL);
        std::iter::successors(unless_nil(self.oldest), move |index| unless_nil(rows[*index as usize].links.newer))
    }
}
