//! The ownership state machine. It is handed messages and the time, and says what to ask of each peer next.
//!
//! This file has every event and question. `state` keeps what is known, and `heartbeats` and `claims` are the rules for
//! the two kinds of message.

mod claims;
mod heartbeats;
mod state;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use claims::HandoffTask;
use heartbeats::Superseded;
use peerfill_crds::Member;
use peerfill_store::clock::Moment;
use peerfill_store::slots::SlotSet;
use state::State;

use super::peer::{Ack, Hello, Incarnation};
use super::placement::Ring;
use super::view::View;

pub(crate) struct Ownership {
    state: State,
}

impl Ownership {
    /// `is_alone` is for a node that nobody can reach, which can have granted no near copy.
    pub(crate) fn new(name: String, incarnation: Incarnation, ring: Arc<Ring>, is_alone: bool, now: Moment) -> Self {
        Self { state: State::new(name, incarnation, ring, is_alone, now) }
    }

    pub(crate) fn view(&self) -> &View {
        &self.state.view
    }

    pub(crate) fn quorum_lease_until(&self) -> Moment {
        self.state.quorum_lease_until()
    }

    /// The view, if it has changed since the last call.
    pub(crate) fn poll_view(&mut self) -> Option<View> {
        self.state.poll_view()
    }

    /// Whether the node must drop all that it holds, before it acts on the quorum lease again.
    pub(crate) fn poll_reset(&mut self) -> bool {
        self.state.poll_reset()
    }

    /// Takes a membership with a higher epoch.
    pub(crate) fn handle_membership(&mut self, ring: Arc<Ring>, now: Moment) {
        self.state.handle_membership(ring, now);
    }

    /// Renews the quorum lease from what has been heard. A ring of one has nothing else to renew it.
    pub(crate) fn handle_tick(&mut self, now: Moment) {
        self.state.handle_tick(now);
    }

    /// A peer's heartbeat, where `same_epoch` says whether it was sent under our membership. Returns
    /// [`Ack::voted_out`].
    pub(crate) fn handle_hello(
        &mut self,
        name: &str,
        hello: &Hello,
        same_epoch: bool,
        now: Moment,
    ) -> Result<Option<Duration>, Superseded> {
        heartbeats::handle_hello(&mut self.state, name, hello, same_epoch, now)
    }

    /// The answer to a heartbeat that left at `sent`.
    pub(crate) fn handle_ack(&mut self, name: &str, ack: &Ack, same_epoch: bool, sent: Moment, now: Moment) {
        heartbeats::handle_ack(&mut self.state, name, ack, same_epoch, sent, now);
    }

    /// A connection that was tried at `sent`, in `round`, was refused.
    pub(crate) fn handle_refusal(&mut self, name: &str, round: u64, sent: Moment, now: Moment) {
        heartbeats::handle_refusal(&mut self.state, name, round, sent, now);
    }

    pub(crate) fn handle_silence(&mut self, name: &str, sent: Moment, now: Moment) {
        heartbeats::handle_silence(&mut self.state, name, sent, now);
    }

    /// The peer holds nothing that counts: it is gone, or a quorum has voted it out.
    pub(crate) fn write_off(&mut self, name: &str, round: u64, now: Moment) {
        claims::write_off(&mut self.state, name, round, now);
    }

    /// Whether this node agrees to go on without `name`. If so, it tells `name` when that next calls.
    pub(crate) fn handle_vote(&mut self, name: &str, now: Moment) -> bool {
        claims::handle_vote(&mut self.state, name, now)
    }

    pub(crate) fn would_vote_out(&self, name: &str, now: Moment) -> bool {
        claims::would_vote_out(&self.state, name, now)
    }

    /// Whether every peer holds this membership or is accounted for. No node can then gain a slot under an older one.
    pub(crate) fn have_all_taken_the_epoch(&self) -> bool {
        self.state.view.peers.values().all(|peer| peer.accounted_for || peer.has_our_epoch)
    }

    pub(crate) fn poll_task(&self, name: &str) -> Option<HandoffTask> {
        claims::poll_task(&self.state, name)
    }

    /// A peer's answer to our claim: the slots that it holds, and the leavers that it knows of.
    pub(crate) fn handle_holdings(
        &mut self,
        name: &str,
        round: u64,
        held: &SlotSet,
        leavers: Vec<Member>,
        unrevoked_gone_in: Duration,
        now: Moment,
    ) {
        claims::handle_holdings(&mut self.state, name, round, held, leavers, unrevoked_gone_in, now);
    }

    pub(crate) fn handle_pulled(&mut self, name: &str, round: u64, slots: &SlotSet, now: Moment) {
        claims::handle_pulled(&mut self.state, name, round, slots, now);
    }

    pub(crate) fn handle_released(&mut self, name: &str, round: u64, slots: &SlotSet, now: Moment) {
        claims::handle_released(&mut self.state, name, round, slots, now);
    }

    /// The peer has the copies of `slots` that it had asked for during `incarnation`.
    pub(crate) fn handle_copied(
        &mut self,
        name: &str,
        round: u64,
        incarnation: Incarnation,
        slots: &SlotSet,
        now: Moment,
    ) {
        claims::handle_copied(&mut self.state, name, round, incarnation, slots, now);
    }

    pub(crate) fn handle_missed_copy(&mut self, name: &str, slots: &SlotSet, now: Moment) {
        claims::handle_missed_copy(&mut self.state, name, slots, now);
    }
}
