//! Which of a shard's rows may have expired.
//!
//! It keeps one time for each block of rows, which is no later than that of any row in the block. So an entry costs under a
//! byte here, most writes change nothing, and a removal never does. The price is a look at the whole block when it is due.

use std::collections::{BTreeMap, BTreeSet};

use super::item::Row;
use crate::clock::Moment;

pub(super) const BLOCK_ROWS: usize = 32;
const STEP_MICROS: u64 = 100_000;

/// In tenths of a second.
type Step = u32;
const NEVER: Step = Step::MAX;

fn step_of(moment: Moment) -> Step {
    (moment.0 / STEP_MICROS).try_into().unwrap_or(NEVER)
}

#[derive(Default)]
pub(super) struct Expiries {
    /// By block.
    earliest: Vec<Step>,
    blocks_in_order: BTreeSet<(Step, u32)>,
    /// By row, for those that go before they expire.
    leaving_early: BTreeMap<u32, Step>,
}

impl Expiries {
    pub(super) fn add(&mut self, index: u32, expires: Moment) {
        self.lower(index / BLOCK_ROWS as u32, step_of(expires));
    }

    pub(super) fn remove(&mut self, index: u32) {
        self.leaving_early.remove(&index);
    }

    pub(super) fn keep_until(&mut self, index: u32, until: Moment) {
        self.leaving_early.insert(index, step_of(until));
        self.add(index, until);
    }

    fn lower(&mut self, block: u32, step: Step) {
        if self.earliest.len() <= block as usize {
            self.earliest.resize(block as usize + 1, NEVER);
        }
        let earliest = &mut self.earliest[block as usize];
        if step < *earliest {
            self.blocks_in_order.remove(&(std::mem::replace(earliest, step), block));
            self.blocks_in_order.insert((step, block));
        }
    }

    /// The rows of the next due block whose whole step has passed. There may be none, and the caller must remove them all.
    /// `None` if no block is due.
    pub(super) fn take_due(&mut self, rows: &[Row], now: Moment) -> Option<Vec<u32>> {
        let now = step_of(now);
        self.blocks_in_order.first().filter(|(step, _)| *step < now)?;
        let (_, block) = self.blocks_in_order.pop_first()?;
        self.earliest[block as usize] = NEVER;
        let first = block as usize * BLOCK_ROWS;
        let mut due = Vec::new();
        let mut next = NEVER;
        for (index, row) in (first as u32..).zip(&rows[first..]).take(BLOCK_ROWS).filter(|(_, row)| row.is_occupied()) {
            match self.leaving_early.get(&index).copied().unwrap_or(step_of(row.expires)) {
                step if step < now => due.push(index),
                step => next = next.min(step),
            }
        }
        self.lower(block, next);
        Some(due)
    }

    /// For `rows`, each of which was moved from an old index to `renumbered` of that.
    pub(super) fn renumber(&mut self, rows: &[Row], renumbered: &[u32]) {
        let before = std::mem::take(self);
        (0..).zip(rows).for_each(|(index, row)| self.add(index, row.expires));
        for (old, step) in before.leaving_early {
            self.keep_until(renumbered[old as usize], Moment(u64::from(step) * STEP_MICROS));
        }
    }
}
