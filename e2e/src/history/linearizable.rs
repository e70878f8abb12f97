//! Whether one key's history has an order that a single register could have given, by Wing and Gong's search.

use std::collections::HashSet;

use super::operation::{Asked, Operation, Told};

/// The register's value after the operation, if it could have been told what it was.
fn step(operation: &Operation, value: Option<u64>) -> Option<Option<u64>> {
    match (operation.asked, &operation.told) {
        (Asked::Get, Told::Value { value: read, .. }) => (value == Some(*read)).then_some(value),
        (Asked::Get, Told::Absent) => value.is_none().then_some(value),
        (Asked::Put(new), Told::Done) => Some(Some(new)),
        (Asked::Swap { expected, value: new }, Told::Done) => (value == expected).then_some(Some(new)),
        (Asked::Swap { expected, .. }, Told::ConditionFailed) => (value != expected).then_some(value),
        (Asked::Delete, Told::Done) => Some(None),
        _ => None,
    }
}

/// The operations are in the order that they began, and have all ended.
pub(super) fn is_linearizable(operations: &[Operation]) -> bool {
    let mut to_try = vec![(vec![false; operations.len()], None)];
    let mut tried = HashSet::new();
    while let Some((placed, value)) = to_try.pop() {
        let unplaced = || operations.iter().enumerate().filter(|(index, _)| !placed[*index]);
        let Some(first_end) = unplaced().map(|(_, operation)| operation.ended).min() else { return true };
        for (index, operation) in unplaced().take_while(|(_, operation)| operation.began < first_end) {
            if let Some(value) = step(operation, value) {
                let mut placed = placed.clone();
                placed[index] = true;
                if tried.insert((placed.clone(), value)) {
                    to_try.push((placed, value));
                }
            }
        }
    }
    false
}

#[test]
fn a_read_may_see_a_running_write_but_not_go_back_on_it() {
    let at = |order| super::When { order, time: Default::default() };
    let operation = |asked, told, began, ended| Operation { asked, told, began: at(began), ended: at(ended) };
    let put = operation(Asked::Put(1), Told::Done, 1, 9);
    let one = Told::Value { value: 1, version: 0, loaded: false };
    let reads = |first, second| [put.clone(), operation(Asked::Get, first, 2, 3), operation(Asked::Get, second, 4, 5)];
    assert!(is_linearizable(&reads(Told::Absent, one.clone())));
    assert!(!is_linearizable(&reads(one, Told::Absent)));
}
