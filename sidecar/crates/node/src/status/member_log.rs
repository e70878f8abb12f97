//! Each loss of a member and each return, as this node saw them: logged once, counted, and kept a while for its status.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use peerfill_crds::MAX_MEMBERS;
use peerfill_store::clock::Moment;

use crate::env::Env;
use crate::overview::MemberEvent;
use crate::ring::{Health, Peer, View};

const MOST_EVENTS: usize = 8;
const SHOWN_FOR: Duration = Duration::from_hours(1);

pub(crate) struct MemberLog {
    env: Arc<Env>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// When the process of each peer started, unless that is lost or stopping.
    running: BTreeMap<String, u64>,
    /// It outlasts their place in the ring, so that a member which is dropped and added again has returned.
    lost: BTreeMap<String, Moment>,
    events: VecDeque<(Moment, String, Change)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Change {
    Lost,
    Returned,
}

impl MemberLog {
    pub(crate) fn new(env: &Arc<Env>) -> Self {
        Self { env: env.clone(), state: Mutex::default() }
    }

    /// Notes what has changed since the last view.
    pub(crate) fn observe(&self, view: &View) {
        let mut state = self.state.lock();
        state.running.retain(|name, _| view.peers.get(name).is_some_and(|peer| !peer.stopping));
        for peer in view.peers.values().filter(|peer| !peer.stopping) {
            let started = peer.incarnation().map(|incarnation| incarnation.started_unix_micros);
            // A restart may be so quick that no heartbeat fails.
            if state.running.get(peer.name()).is_some_and(|known| !peer.is_reachable() || started != Some(*known)) {
                self.note_loss(&mut state, peer);
            }
            let is_up = peer.in_ring && peer.health() == Health::Up && peer.reach().has_answered;
            if let Some(started) = started.filter(|_| is_up && !state.running.contains_key(peer.name())) {
                state.running.insert(peer.name().to_owned(), started);
                self.note_return(&mut state, peer);
            }
        }
    }

    fn note_loss(&self, state: &mut State, peer: &Peer) {
        let cause = match peer.reach() {
            reach if reach.is_reachable() => "it has restarted",
            reach if reach.refuses => "it refuses connections",
            _ => "it does not answer",
        };
        tracing::warn!(peer = peer.name(), address = peer.member.address, cause, "lost a member");
        self.env.metrics.failover.member_losses.inc();
        state.running.remove(peer.name());
        if state.lost.len() >= MAX_MEMBERS {
            state.lost.pop_first();
        }
        state.lost.insert(peer.name().to_owned(), self.env.now());
        state.add_event(self.env.now(), peer, Change::Lost);
    }

    fn note_return(&self, state: &mut State, peer: &Peer) {
        let Some(lost_at) = state.lost.remove(peer.name()) else { return };
        let away = format!("{:.1?}", self.env.now().since(lost_at));
        tracing::info!(peer = peer.name(), away, "a member has returned");
        self.env.metrics.failover.member_returns.inc();
        state.add_event(self.env.now(), peer, Change::Returned);
    }

    /// Oldest first.
    pub(crate) fn recent(&self) -> Vec<MemberEvent> {
        let now = self.env.now();
        let state = self.state.lock();
        let recent = state.events.iter().filter(|(when, ..)| now < *when + SHOWN_FOR);
        let shown = |(when, member, change): &(Moment, String, Change)| MemberEvent {
            member: member.clone(),
            returned: *change == Change::Returned,
            seconds_ago: now.since(*when).as_secs(),
        };
        recent.map(shown).collect()
    }
}

impl State {
    fn add_event(&mut self, now: Moment, peer: &Peer, change: Change) {
        if self.events.len() == MOST_EVENTS {
            self.events.pop_front();
        }
        self.events.push_back((now, peer.name().to_owned(), change));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Fixture;

    fn returns_after(node: &Fixture, healths: &[Health]) -> Vec<bool> {
        let log = MemberLog::new(&node.base.env);
        log.observe(&node.view());
        for health in healths {
            node.set_health("b", *health);
            log.observe(&node.view());
        }
        log.recent().into_iter().map(|event| event.returned).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_loss_and_a_return_are_each_noted_once() {
        let node = Fixture::new(&["a", "b"]);
        let healths = [Health::Silent, Health::Down, Health::Silent, Health::Up, Health::Up];
        assert_eq!(returns_after(&node, &healths), [false, true]);
        let metrics = &node.base.env.metrics.failover;
        assert_eq!((metrics.member_losses.get(), metrics.member_returns.get()), (1, 1));
    }

    #[tokio::test(start_paused = true)]
    async fn a_member_that_was_told_to_stop_is_not_lost() {
        let node = Fixture::new(&["a", "b"]);
        node.change_view(|view| view.peers.get_mut("b").unwrap().stopping = true);
        assert!(returns_after(&node, &[Health::Down]).is_empty());
    }
}
