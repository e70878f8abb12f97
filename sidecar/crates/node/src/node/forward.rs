//! Commands whose owner is another node.

use std::sync::Arc;
use std::time::Duration;

use peerfill_store::clock::Moment;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use tokio::time::{sleep, timeout};

use super::Node;
use super::route::Moved;
use super::tenure::LONGEST_HOLD;
use crate::command::{KeyCommand, Outcome, Read, Reply};
use crate::peer::{CallError, Request, Response};
use crate::ring::{CLOCK_TOLERANCE, Health, Peer, View};

/// How long a read waits for a member that was just listed to open its port: its file is polled, like ours.
const READ_AWAITS_JOINER: Duration = Duration::from_millis(300);
const AGAIN: Duration = Duration::from_millis(20);
/// A large value is given time to travel at this rate, 10 MB/s.
const SLOWEST_BYTES_A_MICROSECOND: u64 = 10;

impl Node {
    pub(super) async fn forward_read(
        self: &Arc<Self>,
        view: &View,
        owner: &Peer,
        key: &Key<'static>,
        read: &Read,
    ) -> Result<Outcome, Moved> {
        let mut near_lease = self.loan_for(view, owner, key);
        loop {
            let asked = self.clock.now();
            let request =
                Request::read(self.name_of(key), read, near_lease.as_ref().map(|near_lease| near_lease.session));
            match self.call(view, owner, request).await {
                Ok(Response::Outcome(outcome)) => return Ok(received(owner, outcome)),
                Ok(Response::Granted { invalidation_count, found }) if near_lease.is_some() => {
                    near_lease
                        .take()
                        .inspect(|near_lease| self.keep_copy(near_lease, invalidation_count, key, &found, asked));
                    // The two nodes' clocks may differ on how old it is.
                    if let Some(found) = self.judge_lent(found, read, asked) {
                        return Ok(received(owner, Ok(Reply::Value(found))));
                    }
                }
                _ if self.view.load().round != view.round => return Err(Moved),
                Err(CallError::Refused)
                    if owner.incarnation().is_none() && self.clock.now() < view.round_began + READ_AWAITS_JOINER =>
                {
                    sleep(AGAIN).await
                }
                _ => break,
            }
        }
        // The walk ends at this node, which is not among its own peers.
        for peer in view.ring.preference(self.slot_of(key)).skip(1).map_while(|name| view.peers.get(name)) {
            match self.call(view, peer, Request::fallback_read(self.name_of(key), read)).await {
                Ok(Response::Outcome(outcome)) => return Ok(received(peer, outcome)),
                Ok(Response::Moved) => return Err(Moved),
                _ => {}
            }
        }
        Ok(Box::pin(self.stand_in(key, read)).await)
    }

    /// A write that is lost on its way is never sent again. It may also sit in a buffer through a freeze or a
    /// partition, and must not then undo a later one: so it carries a deadline, which passes before its caller is told.
    pub(super) async fn forward_write(
        self: &Arc<Self>,
        view: &View,
        owner: &Peer,
        key: &Key<'static>,
        command: &KeyCommand,
    ) -> Result<Outcome, Moved> {
        if owner.incarnation().is_none() {
            return self.await_joiner(view, owner).await.map(Err);
        }
        let (mut command, mut bytes, mut _uploaded) = (command.clone(), 0, None);
        if let Some(record) = command.record_mut() {
            bytes = record.value().len();
            if record.streamed().is_some() {
                match Box::pin(self.uploaded_to(&owner.member, key, record)).await {
                    Ok((named, upload)) => (*record, _uploaded) = (named, Some(upload)),
                    Err(_) if self.view.load().round != view.round => return Err(Moved),
                    Err(failure) => return Ok(Err(failure)),
                }
            }
        }
        let travel = self.time_to_travel(bytes);
        let last_try = self.clock.now() + LONGEST_HOLD + travel;
        loop {
            let deadline = self.clock.now() + travel;
            let apply_by = Some(self.on_the_clock_of(owner, deadline));
            match self
                .call(view, owner, Request::Run { key: self.name_of(key), command: command.clone(), apply_by })
                .await
            {
                Ok(Response::Outcome(outcome)) => return Ok(outcome),
                Ok(Response::Unsupported) => {
                    let cause = "the key's owner runs a release without this request; try again once it is upgraded";
                    return Ok(Err(FailureKind::Unavailable.because(cause)));
                }
                Err(CallError::Lost) => return Ok(Err(self.await_lost_write(owner, deadline).await)),
                _ if self.view.load().round != view.round => return Err(Moved),
                // It came too late, or was held back past its deadline.
                Ok(Response::Moved) if self.clock.now() < last_try => sleep(AGAIN).await,
                _ => return Ok(Err(unreachable(owner))),
            }
        }
    }

    pub(super) fn time_to_travel(&self, bytes: usize) -> Duration {
        self.settings.peer_timeout() + Duration::from_micros(bytes as u64 / SLOWEST_BYTES_A_MICROSECOND)
    }

    /// In Unix microseconds.
    pub(super) fn on_the_clock_of(&self, peer: &Peer, moment: Moment) -> u64 {
        let ahead = self.view.load().peers.get(peer.name()).unwrap_or(peer).clock_ahead_micros;
        self.clock.unix_micros(moment).saturating_add_signed(ahead)
    }

    /// Returns once the write can no longer be made.
    pub(super) async fn await_lost_write(&self, owner: &Peer, deadline: Moment) -> Failure {
        sleep((deadline + CLOCK_TOLERANCE).since(self.clock.now())).await;
        FailureKind::OutcomeUnknown.because(format!(
            "the key's owner {:?} stopped answering, so the write may or may not have been made; send it again",
            owner.name()
        ))
    }

    /// A member may be listed a moment before its process starts.
    async fn await_joiner(&self, view: &View, owner: &Peer) -> Result<Failure, Moved> {
        let is_heard = |now: &View| {
            now.round != view.round || now.peers.get(owner.name()).is_none_or(|peer| peer.incarnation().is_some())
        };
        let is_known = self.until(|now| is_heard(now) || now.health(owner.name()) == Some(Health::Silent));
        let _ = timeout((view.round_began + LONGEST_HOLD).since(self.clock.now()), is_known).await;
        if is_heard(&self.view.load()) { Err(Moved) } else { Ok(unreachable(owner)) }
    }
}

/// A peer's answer to a read, as this node's caller needs it.
pub(super) fn received(from: &Peer, outcome: Outcome) -> Outcome {
    match outcome? {
        reply if reply.found().is_some_and(|found| found.record.is_missing()) => Err(FailureKind::Unavailable
            .because("this node has no memory free to receive the value; try again, or raise its `memory`")),
        Reply::Fetched(mut fetched) => {
            fetched.stream.iter_mut().for_each(|stream| stream.sender = Some(from.member.clone()));
            Ok(Reply::Fetched(fetched))
        }
        reply => Ok(reply),
    }
}

fn unreachable(owner: &Peer) -> Failure {
    let name = owner.name();
    FailureKind::Unavailable.because(format!(
        "the key's owner {name:?} cannot be reached, so nothing was written; try again once it is back or off the list"
    ))
}
