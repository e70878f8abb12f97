//! Writes that wait for a failover: for a membership without the member that they need, or for its return.
//!
//! The wait ends `writeWait` after that member was found unreachable, and not after the write came. So where no failover
//! comes, only the first writes wait, and later ones are refused at once.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use peerfill_store::Record;
use peerfill_store::clock::Moment;
use peerfill_store::key::GroupId;
use tokio::time::{sleep, timeout};

use crate::base::Base;
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::ring::{HEARTBEAT, View};

/// Waiting writes may take one part in this many of the capacity, so that reads still find room. Their callers have
/// reserved that memory already.
const SHARE: usize = 8;
/// A waiting write's task and call, beside its value.
const WAITER_BYTES: usize = 8 << 10;
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

pub(crate) struct Failover {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    waiting_bytes: AtomicUsize,
}

/// One write's wait. It costs nothing until the write first has to wait.
pub(crate) struct FailoverWait<'a> {
    failover: &'a Failover,
    /// `None` never waits.
    group: Option<GroupId>,
    bytes: usize,
    waiting: Option<Waiting>,
}

struct Waiting {
    began: Moment,
    /// The latest loss of a member that this write has met.
    lost_at: Option<Moment>,
    pause: Duration,
}

impl Failover {
    pub(crate) fn new(base: &Base) -> Self {
        Self { env: base.env.clone(), view: base.view.clone(), waiting_bytes: AtomicUsize::new(0) }
    }

    /// For a write in this group, which holds this value meanwhile.
    pub(crate) fn wait_for(&self, group: GroupId, record: Option<&Record>) -> FailoverWait<'_> {
        FailoverWait {
            failover: self,
            group: Some(group),
            bytes: WAITER_BYTES + record.map_or(0, Record::footprint),
            waiting: None,
        }
    }

    /// For a write that a read depends on, which must not wait.
    pub(crate) fn no_wait(&self) -> FailoverWait<'_> {
        FailoverWait { failover: self, group: None, bytes: 0, waiting: None }
    }

    /// The owner of a lock or a limit does not know its caller's group, and waits as long as any group does.
    pub(crate) fn write_wait(&self, group: GroupId) -> Duration {
        let groups = self.env.groups();
        if group.is_non_evictable() {
            groups.declared().map(|(_, upstream)| upstream.group.write_wait()).max().unwrap_or_default()
        } else {
            groups.get(group).write_wait()
        }
    }

    fn admit(&self, bytes: usize) -> bool {
        let most = self.env.budget.ledger().capacity() / SHARE;
        let is_admitted =
            self.waiting_bytes.fetch_update(SeqCst, SeqCst, |now| (now < most).then_some(now + bytes)).is_ok();
        if is_admitted {
            self.env.metrics.failover.waited_writes.inc();
            self.env.metrics.failover.waiting_writes.inc();
        }
        is_admitted
    }
}

impl FailoverWait<'_> {
    /// For a write that could not go on under the view `seen`. It waits for a newer view, or for a moment, and returns
    /// whether to try again.
    ///
    /// `lost_at` is when the member in its way was found unreachable. With `None`, heartbeats get the time to find one.
    pub(crate) async fn again(&mut self, seen: &Arc<View>, lost_at: Option<Moment>) -> bool {
        let Failover { env, view, .. } = self.failover;
        let now = env.now();
        let before = self.waiting.as_ref();
        let began = before.map_or(now, |it| it.began);
        let latest_loss = lost_at.max(before.and_then(|it| it.lost_at));
        let write_wait = self.group.map_or(Duration::ZERO, |group| self.failover.write_wait(group));
        let time_to_find_out = write_wait.min(env.settings.peer_timeout() + 2 * HEARTBEAT);
        let until = match (lost_at, view.peek()) {
            // A new membership may mean that the members are in reach again, which the next heartbeats would show.
            (Some(_), view) => view.round_began + time_to_find_out,
            // A member that has just joined or restarted may answer this node, and still be shut out by the others.
            (None, view) => (began + time_to_find_out).max(view.latest_arrival() + write_wait),
        };
        let until = until.max(latest_loss.map_or(until, |loss| loss + write_wait));
        // One loss after another must not hold a write for ever.
        let until = until.min(began + write_wait.saturating_mul(2));
        if now >= until || before.is_none() && !self.failover.admit(self.bytes) {
            return false;
        }
        let pause = if lost_at.is_some() { LONGEST_PAUSE } else { before.map_or(FIRST_PAUSE, |it| it.pause) };
        let next_pause = if lost_at.is_some() { FIRST_PAUSE } else { LONGEST_PAUSE.min(2 * pause) };
        self.waiting = Some(Waiting { began, lost_at: latest_loss, pause: next_pause });
        let has_changed = async {
            // A try may fail without waiting, and itself change the view. It must not then run without a break.
            sleep(SHORTEST_PAUSE).await;
            view.until(|now| !std::ptr::eq(now, &**seen)).await;
        };
        let _ = Box::pin(timeout(pause.min(until.since(now)), has_changed)).await;
        true
    }
}

impl Drop for FailoverWait<'_> {
    fn drop(&mut self) {
        if self.waiting.is_some() {
            self.failover.waiting_bytes.fetch_sub(self.bytes, SeqCst);
            self.failover.env.metrics.failover.waiting_writes.dec();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Fixture, SECOND};

    async fn time_waited(node: &Fixture, lost_at: impl Fn() -> Option<Moment>) -> Duration {
        let failover = node.failover();
        let mut wait = failover.wait_for(node.key("default", "a").group, None);
        let began = node.now();
        while wait.again(&node.view(), lost_at()).await {}
        node.now().since(began)
    }

    #[tokio::test(start_paused = true)]
    async fn the_wait_counts_from_the_loss_and_not_from_the_write() {
        let node = Fixture::new(&["a"]);
        let lost_at = Some(node.now());
        sleep(3 * SECOND).await;
        assert_eq!(time_waited(&node, || lost_at).await, 5 * SECOND);
        assert_eq!(time_waited(&node, || lost_at).await, Duration::ZERO);
    }

    #[tokio::test(start_paused = true)]
    async fn the_wait_ends_though_no_loss_is_found_or_one_follows_another() {
        let node = Fixture::new(&["a"]);
        assert_eq!(time_waited(&node, || None).await, 8 * SECOND, "the ring is new");
        assert_eq!(time_waited(&node, || None).await, SECOND + 2 * HEARTBEAT);
        assert_eq!(time_waited(&node, || Some(node.now())).await, 16 * SECOND);
    }

    #[tokio::test(start_paused = true)]
    async fn time_passes_between_tries_though_each_changes_the_view() {
        let node = Fixture::new(&["a"]);
        let seen = node.view();
        let began = node.now();
        node.change_view(|_| {});
        assert!(node.failover().wait_for(node.key("default", "a").group, None).again(&seen, Some(began)).await);
        assert!(node.now() > began);
    }

    #[tokio::test(start_paused = true)]
    async fn waiters_past_their_share_of_memory_are_refused_until_one_has_ended() {
        let node = Fixture::new(&["a"]);
        let failover = node.failover();
        let group = node.key("default", "a").group;
        let mut waiters = Vec::new();
        loop {
            let mut wait = failover.wait_for(group, None);
            if !wait.again(&node.view(), Some(node.now())).await {
                break;
            }
            waiters.push(wait);
            assert!(waiters.len() <= (64 << 20) / SHARE / WAITER_BYTES);
        }
        assert_eq!(node.base.env.metrics.failover.waiting_writes.get(), waiters.len() as u64);
        waiters.pop();
        assert!(failover.wait_for(group, None).again(&node.view(), Some(node.now())).await);
    }
}
