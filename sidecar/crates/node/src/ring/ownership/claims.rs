//! Accounting for each peer in a round, and then for the slots that it holds.

use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::Member;
use peerfill_store::clock::Moment;
use peerfill_store::slots::SlotSet;

use super::state::State;
use crate::ring::contact::Health;
use crate::ring::peer::{Incarnation, Peer};
use crate::ring::placement::Ring;
use crate::ring::quorum::is_quorum;
use crate::ring::view::View;

/// The next thing to ask of a peer.
#[derive(Debug)]
pub(crate) enum HandoffTask {
    Claim,
    /// It is silent and in the way: ask the others to agree that its quorum lease is over.
    VoteOut,
    Pull(SlotSet),
    Release(SlotSet),
    Copy(SlotSet),
}

pub(super) fn write_off(state: &mut State, name: &str, round: u64, now: Moment) {
    match state.view.peers.get(name).filter(|_| round == state.view.round) {
        Some(peer) if !peer.in_ring => {
            state.done_with.insert(name.to_owned());
            state.view.peers.remove(name);
            state.advance(now);
        }
        Some(peer) if !peer.accounted_for || peer.has_slots_of_ours() => update(state, name, round, now, |peer, _| {
            peer.accounted_for = true;
            peer.to_pull = SlotSet::default();
            peer.to_release = SlotSet::default();
        }),
        _ => {}
    }
}

pub(super) fn handle_vote(state: &mut State, name: &str, now: Moment) -> bool {
    let agrees = would_vote_out(state, name, now);
    if agrees {
        state.witness.vote_out(name, now);
    }
    agrees
}

pub(super) fn would_vote_out(state: &State, name: &str, now: Moment) -> bool {
    // Whoever writes a membership answers for the members that it leaves out, but not for those that it keeps: if the
    // silent ones of these are a quorum of an earlier membership, they may be renewing each other's quorum leases.
    let is_kept_and_silent = |member: &&Member| {
        state.view.peers.get(&member.name).is_some_and(|peer| peer.in_ring && peer.health() == Health::Silent)
    };
    let may_live_on = |ring: &Arc<Ring>| {
        let members = &ring.membership().members;
        let down = members.iter().filter(|member| state.view.health(&member.name) == Some(Health::Down)).count();
        ring.member(name).is_some() && is_quorum(members.iter().filter(is_kept_and_silent).count(), members.len(), down)
    };
    name != state.name && !state.witness.may_hold_quorum_lease(name, now) && !state.unfenced.iter().any(may_live_on)
}

pub(super) fn poll_task(state: &State, name: &str) -> Option<HandoffTask> {
    let peer = state.view.peers.get(name).filter(|_| state.view.in_ring)?;
    let pullable = peer.to_pull.intersection(&state.view.claimed);
    let droppable = state.view.may_drop(peer);
    if peer.health() == Health::Silent {
        (!peer.accounted_for || !peer.in_ring || peer.has_slots_of_ours()).then_some(HandoffTask::VoteOut)
    } else if !peer.accounted_for {
        Some(HandoffTask::Claim)
    } else if !droppable.is_empty() {
        Some(HandoffTask::Release(droppable))
    } else if !pullable.is_empty() {
        Some(HandoffTask::Pull(pullable))
    } else if peer.to_copy.is_empty() || peer.health() == Health::Down {
        None
    } else {
        Some(peer.to_copy.without(&state.view.arriving())).filter(|slots| !slots.is_empty()).map(HandoffTask::Copy)
    }
}

pub(super) fn handle_holdings(
    state: &mut State,
    name: &str,
    round: u64,
    held: &SlotSet,
    leavers: Vec<Member>,
    unrevoked_gone_in: Duration,
    now: Moment,
) {
    state.view.unrevoked.on_holdings(unrevoked_gone_in, now);
    if round == state.view.round && !state.view.round_is_over {
        leavers.into_iter().for_each(|leaver| state.add_peer(leaver, false));
    }
    update(state, name, round, now, |peer, view| {
        let held = held.intersection(&view.owned);
        let copied = view.ring.copied_to(name, &view.claimed);
        peer.accounted_for = true;
        peer.to_pull = peer.to_pull.union(&held.without(&view.claimed));
        peer.to_release = peer.to_release.union(&held.without(&peer.to_pull).without(&copied));
    });
}

pub(super) fn handle_pulled(state: &mut State, name: &str, round: u64, slots: &SlotSet, now: Moment) {
    update(state, name, round, now, |peer, view| {
        let slots = slots.intersection(&peer.to_pull);
        peer.to_pull = peer.to_pull.without(&slots);
        peer.to_release = peer.to_release.union(&slots.without(&view.ring.copied_to(name, &slots)));
    });
}

pub(super) fn handle_released(state: &mut State, name: &str, round: u64, slots: &SlotSet, now: Moment) {
    update(state, name, round, now, |peer, _| peer.to_release = peer.to_release.without(slots));
}

pub(super) fn handle_copied(
    state: &mut State,
    name: &str,
    round: u64,
    incarnation: Incarnation,
    slots: &SlotSet,
    now: Moment,
) {
    update(state, name, round, now, |peer, _| {
        if peer.incarnation() == Some(incarnation) {
            peer.to_copy = peer.to_copy.without(slots);
        }
    });
}

pub(super) fn handle_missed_copy(state: &mut State, name: &str, slots: &SlotSet, now: Moment) {
    let missed = state.view.ring.copied_to(name, &slots.intersection(&state.view.claimed));
    if state.view.peers.get(name).is_some_and(|peer| !missed.without(&peer.to_copy).is_empty()) {
        update(state, name, state.view.round, now, |peer, _| peer.to_copy = peer.to_copy.union(&missed));
    }
}

fn update(state: &mut State, name: &str, round: u64, now: Moment, change: impl FnOnce(&mut Peer, &View)) {
    if round == state.view.round
        && let Some((name, mut peer)) = state.view.peers.remove_entry(name)
    {
        change(&mut peer, &state.view);
        state.view.peers.insert(name, peer);
        state.advance(now);
    }
}
