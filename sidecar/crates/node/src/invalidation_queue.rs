//! Deletes and purges that the ring could not take. The node that was asked keeps them, and the driver delivers them.
//!
//! No clock can tell what was stored before one was asked for from what was stored after. So when it is delivered, it
//! removes whatever is there, as an eviction may. That is why nothing is queued with `eviction: none`.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use peerfill_store::clock::Moment;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::{GroupId, Key};
use peerfill_store::metrics::count_and_may_log;
use peerfill_store::{EVERY_KEY, Purpose, Reservation};
use tokio::time::sleep;

use crate::env::Env;

/// The queue may take one part in this many of the capacity.
const SHARE: usize = 64;
/// An entry's place in the table, beside its key or tag.
const ENTRY_BYTES: usize = 128;
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(10);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Target {
    Key(Key<'static>),
    /// With [`EVERY_KEY`], the whole group.
    Tag(GroupId, Vec<u8>),
}

impl Target {
    fn whole(group: GroupId) -> Self {
        Self::Tag(group, EVERY_KEY.to_vec())
    }

    pub(crate) fn group(&self) -> GroupId {
        match self {
            Self::Key(key) => key.group,
            Self::Tag(group, _) => *group,
        }
    }

    /// A group has one flush at most, and there is always room for that.
    fn bytes(&self) -> usize {
        match self {
            Self::Key(key) => ENTRY_BYTES + key.bytes.len(),
            Self::Tag(_, tag) if tag == EVERY_KEY => 0,
            Self::Tag(_, tag) => ENTRY_BYTES + tag.len(),
        }
    }
}

pub(crate) struct InvalidationQueue {
    env: Arc<Env>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    entries: BTreeMap<Target, Pending>,
    bytes: usize,
    last_number: u64,
}

struct Pending {
    /// Changes when it is asked for again, as a delivery that had begun by then does not count.
    number: u64,
    due: Moment,
    retry: Duration,
    /// `None` if memory was short, which must not cost an invalidation. The queue's own limit still holds.
    _memory: Option<Reservation>,
}

/// One try to deliver an entry.
pub(crate) struct Delivery {
    pub(crate) target: Target,
    number: u64,
}

/// An invalidation that a caller is waiting for. It is queued if it fails, and also if the caller leaves first.
pub(crate) struct FirstTry<'a> {
    queue: &'a InvalidationQueue,
    target: Option<Target>,
}

impl FirstTry<'_> {
    /// Returns what the caller is to be told.
    pub(crate) fn end<T>(mut self, outcome: Result<T, Failure>) -> Result<T, Failure> {
        match (self.target.take(), outcome) {
            (Some(target), Err(failure)) if is_worth_another_try(&failure) => {
                self.queue.add(target);
                // What follows the cause is advice to send it again.
                let cause = failure.message.split(';').next().unwrap_or_default();
                Err(FailureKind::Queued
                    .because(format!("{cause}; this node has queued the invalidation, and will deliver it later")))
            }
            (_, outcome) => outcome,
        }
    }
}

impl Drop for FirstTry<'_> {
    fn drop(&mut self) {
        if let Some(target) = self.target.take() {
            self.queue.add(target);
        }
    }
}

fn is_worth_another_try(failure: &Failure) -> bool {
    matches!(failure.kind, FailureKind::Unavailable | FailureKind::OutcomeUnknown)
}

impl InvalidationQueue {
    pub(crate) fn new(env: &Arc<Env>) -> Self {
        Self { env: env.clone(), state: Mutex::default() }
    }

    pub(crate) fn first_try(&self, target: Option<Target>) -> FirstTry<'_> {
        FirstTry { queue: self, target: target.filter(|_| self.env.evicts()) }
    }

    pub(crate) fn pending(&self) -> usize {
        self.state.lock().entries.len()
    }

    fn add(&self, mut target: Target) {
        self.env.metrics.failover.queued_invalidations.inc();
        let memory = self.env.budget.try_reserve(target.bytes(), Purpose::Load);
        let most = self.env.budget.ledger().capacity() / SHARE;
        let mut state = self.state.lock();
        if state.entries.contains_key(&Target::whole(target.group())) {
            target = Target::whole(target.group());
        }
        state.insert(target, memory);
        while state.bytes > most
            && let Some(group) = state.largest_group()
        {
            state.insert(Target::whole(group), None);
            if count_and_may_log(&self.env.metrics.failover.widened_invalidations) {
                let group = self.env.group_name(group);
                tracing::warn!(group, "the invalidation queue is full, so the whole group will be flushed");
            }
        }
    }

    /// The next entries after this one that are due, and that `is_worth_trying`.
    pub(crate) fn due(
        &self,
        after: Option<&Target>,
        most: usize,
        is_worth_trying: impl Fn(&Target) -> bool,
    ) -> Vec<Delivery> {
        let now = self.env.now();
        let state = self.state.lock();
        let rest = state.entries.range((after.map_or(Unbounded, Excluded), Unbounded));
        let due = rest.filter(|(target, pending)| pending.due <= now && is_worth_trying(target));
        due.take(most).map(|(target, pending)| Delivery { target: target.clone(), number: pending.number }).collect()
    }

    pub(crate) fn end(&self, delivery: &Delivery, outcome: Result<(), Failure>) {
        let mut state = self.state.lock();
        let Some(pending) = state.entries.get_mut(&delivery.target).filter(|it| it.number == delivery.number) else {
            return;
        };
        if outcome.is_err() {
            pending.due = self.env.now() + pending.retry;
            pending.retry = LONGEST_RETRY.min(2 * pending.retry);
        } else {
            state.entries.remove(&delivery.target);
            state.bytes -= delivery.target.bytes();
        }
    }

    /// The ring has changed, so what has failed so far may work now.
    pub(crate) fn make_all_due(&self) {
        for pending in self.state.lock().entries.values_mut() {
            pending.due = Moment::default();
            pending.retry = FIRST_RETRY;
        }
    }

    /// For a node that is stopping. The caller bounds the wait.
    pub(crate) async fn until_empty(&self) {
        self.make_all_due();
        while self.pending() > 0 {
            sleep(FIRST_RETRY / 5).await;
        }
    }

    /// For a node that is about to exit.
    pub(crate) fn give_up(&self) {
        let lost = std::mem::take(&mut *self.state.lock()).entries.len();
        if lost > 0 {
            tracing::error!(lost, "stopping with queued invalidations that were not delivered; flush their groups");
        }
    }
}

impl State {
    fn insert(&mut self, target: Target, memory: Option<Reservation>) {
        if target == Target::whole(target.group()) && !self.entries.contains_key(&target) {
            self.entries.retain(|other, _| other.group() != target.group());
            self.bytes = self.entries.keys().map(Target::bytes).sum();
        }
        self.last_number += 1;
        let bytes = target.bytes();
        let pending = Pending { number: self.last_number, due: Moment::default(), retry: FIRST_RETRY, _memory: memory };
        if self.entries.insert(target, pending).is_none() {
            self.bytes += bytes;
        }
    }

    fn largest_group(&self) -> Option<GroupId> {
        let mut bytes = BTreeMap::<GroupId, usize>::new();
        for target in self.entries.keys() {
            *bytes.entry(target.group()).or_default() += target.bytes();
        }
        bytes.into_iter().max_by_key(|(_, bytes)| *bytes).map(|(group, _)| group)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Fixture;

    fn key(node: &Fixture, group: &str, number: usize) -> Target {
        Target::Key(node.base.env.groups().named_key(group, format!("{number:0>1000}").into_bytes()).unwrap())
    }

    fn fail(queue: &InvalidationQueue, target: Target, kind: FailureKind) -> FailureKind {
        queue.first_try(Some(target)).end::<()>(Err(kind.because("no"))).unwrap_err().kind
    }

    #[tokio::test(start_paused = true)]
    async fn it_takes_what_gets_a_503_or_is_left_by_its_caller_and_nothing_else() {
        let node = Fixture::new(&["a"]);
        let queue = node.invalidations();
        assert_eq!(fail(&queue, key(&node, "default", 0), FailureKind::BadInput), FailureKind::BadInput);
        queue.first_try(Some(key(&node, "default", 1))).end(Ok(())).unwrap();
        assert_eq!(queue.pending(), 0);
        assert_eq!(fail(&queue, key(&node, "default", 2), FailureKind::Unavailable), FailureKind::Queued);
        assert_eq!(fail(&queue, key(&node, "default", 3), FailureKind::OutcomeUnknown), FailureKind::Queued);
        drop(queue.first_try(Some(key(&node, "default", 4))));
        assert_eq!(queue.pending(), 3);
    }

    #[tokio::test(start_paused = true)]
    async fn it_takes_nothing_where_nothing_may_be_evicted() {
        let node = Fixture::with_settings(&["a"], "eviction: none");
        let told = fail(&node.invalidations(), key(&node, "default", 0), FailureKind::Unavailable);
        assert_eq!((told, node.invalidations().pending()), (FailureKind::Unavailable, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn a_delivery_does_not_stand_for_an_invalidation_that_was_asked_for_after_it_began() {
        let node = Fixture::new(&["a"]);
        let queue = node.invalidations();
        queue.add(key(&node, "default", 0));
        let early = queue.due(None, 1, |_| true).remove(0);
        queue.add(key(&node, "default", 0));
        queue.end(&early, Ok(()));
        queue.end(&queue.due(None, 1, |_| true).remove(0), Ok(()));
        assert_eq!((queue.pending(), queue.state.lock().bytes), (0, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn when_it_is_full_the_group_with_the_most_in_it_is_flushed_and_no_other() {
        let node = Fixture::new(&["a"]);
        let queue = node.invalidations();
        let spared = key(&node, "near", 0);
        queue.add(spared.clone());
        (0..2000).for_each(|number| queue.add(key(&node, "default", number)));
        let targets: Vec<_> = queue.due(None, 10, |_| true).into_iter().map(|it| it.target).collect();
        assert!(targets == [spared, Target::whole(node.key("default", "a").group)]);
        assert_eq!(node.base.env.metrics.failover.widened_invalidations.get(), 1);
    }
}
