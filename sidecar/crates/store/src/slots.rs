//! Slots, the unit of ownership, and sets of them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Slot(u16);

impl Slot {
    /// `count` is a power of two.
    pub fn of(hash: u64, count: usize) -> Self {
        Self(hash as u16 & (count - 1) as u16)
    }

    pub fn all(count: usize) -> impl Iterator<Item = Self> {
        (0..count).map(|index| Self(index as u16))
    }

    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// A bitmap that is cheap to clone, and takes no room while empty.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SlotSet(Arc<Vec<u64>>);

impl SlotSet {
    pub fn contains(&self, slot: Slot) -> bool {
        self.word(slot.index() / 64) >> (slot.index() % 64) & 1 == 1
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|word| *word == 0)
    }

    pub fn count(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        let bits = |(index, word): (u16, &u64)| {
            let rest = std::iter::successors(Some(*word), |word| Some(word & word.wrapping_sub(1)));
            rest.take_while(|word| *word != 0).map(move |word| Slot(index * 64 + word.trailing_zeros() as u16))
        };
        (0..1024).zip(self.0.iter()).flat_map(bits)
    }

    pub fn union(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours | theirs)
    }

    pub fn intersection(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours & theirs)
    }

    pub fn without(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours & !theirs)
    }

    fn word(&self, index: usize) -> u64 {
        self.0.get(index).copied().unwrap_or(0)
    }

    fn combine(&self, other: &Self, combine: impl Fn(u64, u64) -> u64) -> Self {
        let word = |index| combine(self.word(index), other.word(index));
        let length = (0..self.0.len().max(other.0.len())).rfind(|index| word(*index) != 0).map_or(0, |last| last + 1);
        Self(Arc::new((0..length).map(word).collect()))
    }
}

impl Extend<Slot> for SlotSet {
    fn extend<I: IntoIterator<Item = Slot>>(&mut self, slots: I) {
        let words = Arc::make_mut(&mut self.0);
        for slot in slots {
            words.resize(words.len().max(slot.index() / 64 + 1), 0);
            words[slot.index() / 64] |= 1 << (slot.index() % 64);
        }
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut set = Self::default();
        set.extend(slots);
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sets_of_different_lengths_combine() {
        let set = |slots: &[u16]| slots.iter().copied().map(Slot).collect::<SlotSet>();
        let numbers = |set: SlotSet| set.iter().map(|slot| slot.0).collect::<Vec<_>>();
        let short = set(&[0, 63]);
        let long = set(&[63, 64, 16_383]);
        assert_eq!(numbers(short.union(&long)), [0, 63, 64, 16_383]);
        assert_eq!(numbers(short.intersection(&long)), [63]);
        assert_eq!(numbers(long.without(&short)), [64, 16_383]);
        assert!(long.without(&long).is_empty() && !short.contains(Slot(9999)));
    }
}
