//! What heartbeats, their answers and their failures say of peers.

use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::Member;
use peerfill_store::clock::Moment;

use super::claims::write_off;
use super::state::State;
use crate::ring::contact::{Contact, HEARTBEATS_HAVE_STOPPED, Health};
use crate::ring::peer::{Ack, Evidence, Hello};
use crate::ring::quorum::{CLOCK_TOLERANCE, is_quorum};

/// A later process of that name is answering at its address.
pub(crate) struct Superseded;

pub(super) fn handle_hello(
    state: &mut State,
    name: &str,
    hello: &Hello,
    same_epoch: bool,
    now: Moment,
) -> Result<Option<Duration>, Superseded> {
    match (state.view.peers.get(name), &hello.leaving_from) {
        (Some(peer), _) => {
            if peer.incarnation().is_some_and(|known| known.started_unix_micros > hello.incarnation.started_unix_micros)
            {
                // A leftover process on a machine that was cut off, or a restart on one whose clock is behind.
                if peer.has_answered_lately(now) {
                    return Err(Superseded);
                }
                state.witness.vote_out(name, now);
            }
            // A leaver that reaches us while we cannot reach it would keep its quorum lease, and its slots, for ever.
            let is_out_of_reach = peer.health() == Health::Silent && !peer.has_answered_lately(now);
            if state.view.in_ring && !peer.in_ring && is_out_of_reach {
                state.witness.vote_out(name, now);
            }
            note_incarnation(state, name, hello, now);
            hear(state, name, hello, same_epoch, now);
            note(state, name, |contact| contact.on_heartbeat(now));
        }
        (None, _) if !same_epoch || state.done_with.contains(name) => {}
        // A leaver that we have served without knowing of.
        (None, Some(_)) if state.view.round_is_over => state.witness.vote_out(name, now),
        (None, Some(address)) => state.add_peer(Member::new(name, address), false),
        // A client, which holds nothing.
        (None, None) => return Ok(None),
    }
    Ok(state.witness.renew(name, now))
}

fn note_incarnation(state: &mut State, name: &str, hello: &Hello, now: Moment) {
    let Some(peer) = state.view.peers.get_mut(name).filter(|peer| peer.incarnation() != Some(hello.incarnation)) else {
        return;
    };
    let has_restarted =
        peer.incarnation().is_some_and(|known| known.started_unix_micros != hello.incarnation.started_unix_micros);
    if has_restarted && !peer.contact.may_have_died() {
        state.view.unrevoked.on_death(now);
    }
    peer.incarnation = Some((hello.incarnation, now));
    let uptime = hello.unix_micros.saturating_sub(hello.incarnation.started_unix_micros);
    peer.running_since = Moment(now.0.saturating_sub(uptime));
    // It has lost its copies, or this is our first word from it and we have sent none.
    peer.to_copy = state.view.ring.copied_to(name, &state.view.claimed);
    peer.contact.on_new_incarnation();
    state.changed = true;
}

fn hear(state: &mut State, name: &str, hello: &Hello, same_epoch: bool, now: Moment) {
    let Some(peer) = state.view.peers.get_mut(name) else { return };
    let was_silent = peer.health() == Health::Silent;
    peer.has_our_epoch |= same_epoch;
    let ahead = hello.unix_micros.wrapping_sub(state.view.incarnation.started_unix_micros + now.0) as i64;
    if Duration::from_micros(ahead.abs_diff(peer.clock_ahead_micros)) > CLOCK_TOLERANCE {
        peer.clock_ahead_micros = ahead;
        state.changed = true;
    }
    if hello.ip.is_some() && peer.member.ip.is_some() && peer.member.ip != hello.ip {
        Arc::make_mut(&mut peer.member).ip = hello.ip;
        state.changed = true;
    }
    state.changed |= std::mem::replace(&mut peer.stopping, hello.stopping) != hello.stopping;
    // A leaver that holds nothing may still be the only one to know of others that do, so its answer is awaited.
    if same_epoch
        && !peer.in_ring
        && hello.leaving_from.is_none()
        && (peer.accounted_for || was_silent || !state.view.in_ring)
    {
        state.done_with.insert(name.to_owned());
        state.view.peers.remove(name);
        state.advance(now);
    }
}

pub(super) fn handle_ack(state: &mut State, name: &str, ack: &Ack, same_epoch: bool, sent: Moment, now: Moment) {
    if let Some((ago, peer)) = ack.voted_out.zip(state.view.peers.get_mut(name)) {
        // A slow answer makes a vote look later than it was, so one that was seen to be harmless is not judged again.
        let voted = Moment(ack.hello.unix_micros.saturating_sub(ago.as_micros() as u64));
        if voted > peer.votes_judged_until {
            peer.votes_judged_until = voted + CLOCK_TOLERANCE;
            if state.born + ago <= now {
                state.reset(now);
            }
        }
    }
    state.changed |= state.view.unrevoked.on_ack(ack.unrevoked_gone_in, now);
    note_incarnation(state, name, &ack.hello, now);
    note(state, name, Contact::on_answer);
    note_evidence(state, name, Evidence::Answered(sent));
    hear(state, name, &ack.hello, same_epoch, now);
    state.handle_tick(now);
}

/// Whether what happened to a call at `sent` is older news than the peer's start.
fn has_started_since(state: &State, name: &str, sent: Moment) -> bool {
    state.view.peers.get(name).and_then(|peer| peer.incarnation).is_some_and(|(_, known_since)| known_since > sent)
}

pub(super) fn handle_refusal(state: &mut State, name: &str, round: u64, sent: Moment, now: Moment) {
    if has_started_since(state, name, sent) {
        return;
    }
    let Some(peer) = state.view.peers.get(name) else { return };
    // The ring goes on without the process that fell quiet, and in each later round without any that may be running.
    let goes_on_as_of = match peer.health() {
        _ if !peer.accounted_for => Some(sent),
        Health::Down => None,
        _ => Some(Moment(sent.0.saturating_sub(HEARTBEATS_HAVE_STOPPED.as_micros() as u64))),
    };
    // If it has died, its near leases are running out from now, and not only from when that is certain.
    if !peer.contact.may_have_died() {
        state.view.unrevoked.on_death(now);
    }
    note(state, name, |contact| contact.on_refusal(sent, now));
    if state.view.health(name) != Some(Health::Down) {
        return stop_asking_a_silent_leaver(state, name, now);
    }
    goes_on_as_of.inspect(|when| vote_out_in_case_it_runs(state, name, *when));
    note_evidence(state, name, Evidence::Refused(sent));
    write_off(state, name, round, now);
    state.handle_tick(now);
}

/// A peer that is taken for down may be running behind a firewall after all, and must drop its data when it gets through.
/// A node that lacks a quorum of answers is more likely the one that is shut out, and must not empty the others.
fn vote_out_in_case_it_runs(state: &mut State, name: &str, when: Moment) {
    let up = state.view.other_members().filter(|peer| peer.health() == Health::Up).count();
    if state.view.in_ring && is_quorum(up + 1, state.view.ring.membership().members.len(), 0) {
        state.witness.vote_out(name, when);
    }
}

pub(super) fn handle_silence(state: &mut State, name: &str, sent: Moment, now: Moment) {
    if has_started_since(state, name, sent) {
        return;
    }
    note(state, name, |contact| contact.on_silence(now));
    stop_asking_a_silent_leaver(state, name, now);
}

/// Members vote a silent leaver out. Other nodes have no claim to make, and merely stop asking it.
fn stop_asking_a_silent_leaver(state: &mut State, name: &str, now: Moment) {
    if !state.view.in_ring
        && state.view.peers.get(name).is_some_and(|peer| !peer.in_ring)
        && !state.witness.may_hold_quorum_lease(name, now)
    {
        write_off(state, name, state.view.round, now);
    }
}

fn note(state: &mut State, name: &str, event: impl FnOnce(&mut Contact)) {
    if let Some(peer) = state.view.peers.get_mut(name) {
        let before = peer.reach();
        event(&mut peer.contact);
        state.changed |= peer.reach() != before;
    }
}

fn note_evidence(state: &mut State, name: &str, evidence: Evidence) {
    if let Some(peer) = state.view.peers.get_mut(name) {
        peer.evidence = evidence;
    }
}
