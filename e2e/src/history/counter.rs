//! Whether a counter's history is linearizable, where the counter may be evicted at any moment and start again from 0.

use std::collections::HashSet;
use std::time::Duration;

/// An addition of 1 that was not refused.
#[derive(Clone, Copy, Debug)]
pub struct Increment {
    pub began: Duration,
    /// When it was answered, and the sum. `None` if it may or may not have been made.
    pub answer: Option<(Duration, u64)>,
}

/// The increments are in the order that they began.
pub fn is_linearizable_counter(increments: &[Increment]) -> bool {
    let answered: Vec<_> = increments.iter().filter_map(|it| Some((it.began, it.answer?))).collect();
    let unknown_by = |time| increments.iter().filter(|it| it.answer.is_none() && it.began <= time).count() as u64;
    // Which are placed, the counter's value, and how many of the unknown ones it took to get there.
    let mut to_try = vec![(vec![false; answered.len()], 0, 0)];
    let mut tried = HashSet::new();
    while let Some((placed, value, used)) = to_try.pop() {
        let unplaced = || answered.iter().enumerate().filter(|(index, _)| !placed[*index]);
        let Some(first_end) = unplaced().map(|(_, (_, (ended, _)))| *ended).min() else { return true };
        for (index, (_, (_, sum))) in unplaced().take_while(|(_, (began, _))| *began <= first_end) {
            let from = if *sum > value { value } else { 0 };
            let used = used + sum.saturating_sub(from + 1);
            let mut placed = placed.clone();
            placed[index] = true;
            if used <= unknown_by(first_end) && tried.insert((placed.clone(), *sum, used)) {
                to_try.push((placed, *sum, used));
            }
        }
    }
    false
}

#[test]
fn a_counter_may_start_again_or_skip_what_nobody_heard_of_but_not_go_back() {
    let holds_for = |sums: &[Option<u64>]| {
        let at = |place: usize| Duration::from_secs(place as u64);
        let one =
            |(place, sum): (usize, &Option<u64>)| Increment { began: at(place), answer: sum.map(|it| (at(place), it)) };
        is_linearizable_counter(&sums.iter().enumerate().map(one).collect::<Vec<_>>())
    };
    assert!(holds_for(&[Some(1), Some(2), Some(1), None, Some(3)]));
    assert!(!holds_for(&[Some(1), Some(2), Some(3), Some(3)]));
    assert!(!holds_for(&[Some(1), Some(3), None]));
    assert!(!holds_for(&[Some(1), Some(2), Some(1), Some(3)]));
}
