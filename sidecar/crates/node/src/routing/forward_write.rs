//! Writes and batches whose owner is another node.

use std::sync::Arc;
use std::time::Duration;

use peerfill_store::Room;
use peerfill_store::clock::Moment;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use tokio::time::{sleep, timeout};

use super::forward_read::received;
use crate::base::Base;
use crate::command::{KeyCommand, Outcome};
use crate::current_view::{CurrentView, LONGEST_HOLD, Moved};
use crate::env::Env;
use crate::failover::{Failover, FailoverWait};
use crate::local_store::LocalStore;
use crate::peer::{CallError, LONGEST_SENT_WHOLE, Request, Response};
use crate::ring::{CLOCK_TOLERANCE, Health, Peer, View};
use crate::rpc::Rpc;
use crate::streams::{Streams, upload_to, uploader};

const AGAIN: Duration = Duration::from_millis(20);
/// A large value gets time to travel at this rate, 10 MB/s.
const SLOWEST_BYTES_A_MICROSECOND: u64 = 10;

pub(crate) struct WriteForwarder {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    store: Arc<LocalStore>,
    failover: Arc<Failover>,
    rpc: Arc<Rpc>,
    streams: Arc<Streams>,
}

impl WriteForwarder {
    pub(crate) fn new(base: &Base, failover: &Arc<Failover>, rpc: &Arc<Rpc>, streams: &Arc<Streams>) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            store: base.store.clone(),
            failover: failover.clone(),
            rpc: rpc.clone(),
            streams: streams.clone(),
        }
    }

    /// Sends a write to its owner. While that is unreachable, the write waits for a failover.
    pub(super) async fn write(
        &self,
        view: &View,
        owner: &Peer,
        key: &Key<'static>,
        command: &KeyCommand,
        wait: &mut FailoverWait<'_>,
    ) -> Result<Outcome, Moved> {
        self.env.metrics.routing.forwarded.inc();
        loop {
            let now = self.view.get();
            let owner = now.peers.get(owner.name()).filter(|_| now.round == view.round).ok_or(Moved)?;
            if let Some(outcome) = self.try_to_write(&now, owner, key, command).await? {
                return Ok(outcome);
            }
            if !self.await_failover(&now, owner, wait).await {
                return Ok(Err(unreachable(owner)));
            }
        }
    }

    /// Returns whether to try again.
    async fn await_failover(&self, seen: &Arc<View>, peer: &Peer, wait: &mut FailoverWait<'_>) -> bool {
        let _heartbeats = self.rpc.watch(peer.name());
        let lost_at = self.view.peek().reach(peer.name()).and_then(|reach| reach.lost_at);
        wait.again(seen, lost_at).await
    }

    /// Waits until `needed` names no peer that is unreachable. The error names the one that still is.
    pub(super) async fn await_peers(
        &self,
        wait: &mut FailoverWait<'_>,
        needed: impl Fn(&View) -> Option<&Peer>,
    ) -> Result<(), String> {
        loop {
            let view = self.view.get();
            match needed(&view) {
                Some(peer) if self.await_failover(&view, peer, wait).await => {}
                Some(peer) => return Err(peer.name().to_owned()),
                None => return Ok(()),
            }
        }
    }

    /// `None` if the owner was not reached, and the write may be sent again.
    ///
    /// A write that is lost on its way is never sent again, unless it is an invalidation. It may also sit in a buffer
    /// through a freeze or a partition, and must not then undo a later one: so it carries a deadline, which passes before
    /// its caller is told.
    async fn try_to_write(
        &self,
        view: &View,
        owner: &Peer,
        key: &Key<'static>,
        command: &KeyCommand,
    ) -> Result<Option<Outcome>, Moved> {
        if owner.incarnation().is_none() {
            return self.await_joiner(view, owner).await.map(|()| None);
        }
        let mut command = command.clone();
        let travel = self.time_to_travel(command.record().map_or(0, |record| record.value().len()));
        // It keeps an uploaded value at the owner until the write has ended.
        let mut _upload = None;
        if let Some(record) = command.record_mut().filter(|record| record.streamed().is_some()) {
            match Box::pin(upload_to(&self.streams, &owner.member, key, record)).await {
                Ok((naming_it, upload)) => {
                    *record = naming_it;
                    _upload = Some(upload);
                }
                Err(_) if !self.view.is_current(view) => return Err(Moved),
                Err(_) if !owner.is_reachable() => return Ok(None),
                Err(failure) => return Ok(Some(Err(failure))),
            }
        }
        let began = self.env.now();
        loop {
            let deadline = self.env.now() + travel;
            let apply_by = Some(self.on_the_clock_of(owner, deadline));
            let request = Request::Run { key: self.env.name_of(key), command: command.clone(), apply_by };
            match self.rpc.call(view, owner, request).await {
                Ok(Response::Outcome(outcome)) => return Ok(Some(outcome)),
                Ok(Response::Unsupported) => {
                    let cause =
                        "the key's owner runs a release that does not support this request; retry once it is upgraded";
                    return Ok(Some(Err(FailureKind::Unavailable.because(cause))));
                }
                Err(CallError::Lost) => {
                    let failure = self.await_lost_write(owner, deadline).await;
                    let may_repeat = command.is_invalidation() && self.env.evicts();
                    return Ok((!may_repeat).then_some(Err(failure)));
                }
                _ if !self.view.is_current(view) => return Err(Moved),
                // It came too late, or was held back past its deadline.
                Ok(Response::Moved) if self.env.now() < began + travel + self.longest_hold(key, deadline) => {
                    sleep(AGAIN).await
                }
                Ok(Response::Moved) => return Ok(Some(Err(unreachable(owner)))),
                _ => return Ok(None),
            }
        }
    }

    /// An owner that has kept a write until after its deadline may have been waiting for another holder's failover.
    fn longest_hold(&self, key: &Key<'_>, deadline: Moment) -> Duration {
        let was_kept = self.env.now() + CLOCK_TOLERANCE >= deadline;
        LONGEST_HOLD + if was_kept { self.failover.write_wait(key.group).saturating_mul(2) } else { Duration::ZERO }
    }

    /// Sends commands of about this many bytes in one request, and returns the outcomes of the first of them. One that
    /// has none, or `None`, has not been run.
    pub(super) async fn many(
        &self,
        view: &View,
        owner: &Peer,
        commands: &[(&Key<'static>, &KeyCommand)],
        bytes: usize,
    ) -> Vec<Option<Outcome>> {
        let is_write = |command: &KeyCommand| command.as_read().is_none();
        let deadline = self.env.now() + self.time_to_travel(bytes);
        let request = Request::Many {
            commands: commands.iter().map(|&(key, command)| (self.env.name_of(key), command.clone())).collect(),
            apply_by: Some(self.on_the_clock_of(owner, deadline)),
        };
        self.env.metrics.routing.forwarded.inc();
        let mut outcomes = match self.rpc.call(view, owner, request).await {
            Ok(Response::Outcomes(outcomes)) => outcomes,
            Err(CallError::Lost) if commands.iter().any(|(_, command)| is_write(command)) => {
                let failure = self.await_lost_write(owner, deadline).await;
                commands.iter().map(|(_, command)| is_write(command).then(|| Err(failure.clone()))).collect()
            }
            Ok(Response::Outcome(Err(failure))) => vec![Some(Err(failure)); commands.len()],
            _ => Vec::new(),
        };
        outcomes.truncate(commands.len());
        for ((key, command), outcome) in commands.iter().zip(&mut outcomes) {
            if !is_write(command) {
                *outcome = outcome.take().map(|answered| received(owner, answered));
            }
            outcome.iter().for_each(|outcome| self.env.metrics.outcomes.count_request(key.group, outcome));
        }
        outcomes
    }

    /// Where a caller's value goes. `length` is what it announced. The key's owner says how large it may be, since a
    /// client may have less memory than its members, and no disk.
    pub(crate) async fn room_to_write(&self, key: &Key<'_>, length: Option<u64>) -> Room {
        let limits = self.store.limits(key.group);
        let most = self.env.settings.max_value_size().0;
        if length.unwrap_or(most) <= limits.in_memory as u64 {
            return limits;
        }
        let slot = self.env.slot_of(key);
        // The value cannot be kept here for a later try. If no failover comes, its upload fails.
        let mut wait = self.failover.wait_for(key.group, None);
        let _ =
            Box::pin(self.await_peers(&mut wait, |view| view.other_owner(slot).filter(|it| !it.is_reachable()))).await;
        match self.view.peek().other_owner(slot) {
            Some(owner) => Room {
                in_memory: limits.in_memory.min(LONGEST_SENT_WHOLE),
                most,
                sink: Some(uploader(&self.streams, &owner.member, key)),
                advice: "store a smaller value, or raise `maxValueSize`",
            },
            None => self.store.room_for(key),
        }
    }

    fn time_to_travel(&self, bytes: usize) -> Duration {
        self.env.settings.peer_timeout() + Duration::from_micros(bytes as u64 / SLOWEST_BYTES_A_MICROSECOND)
    }

    /// In Unix microseconds.
    fn on_the_clock_of(&self, peer: &Peer, moment: Moment) -> u64 {
        let ahead = self.view.peek().peers.get(peer.name()).unwrap_or(peer).clock_ahead_micros;
        self.env.clock.steady_micros(moment).saturating_add_signed(ahead)
    }

    /// Returns once the write can no longer be made.
    async fn await_lost_write(&self, owner: &Peer, deadline: Moment) -> Failure {
        sleep((deadline + CLOCK_TOLERANCE).since(self.env.now())).await;
        FailureKind::OutcomeUnknown.because(format!(
            "the key's owner {:?} stopped answering, so the write may or may not have been made; send it again",
            owner.name()
        ))
    }

    /// A member may be in the ring a moment before its process starts.
    async fn await_joiner(&self, view: &View, owner: &Peer) -> Result<(), Moved> {
        let is_heard = |now: &View| {
            now.round != view.round || now.peers.get(owner.name()).is_none_or(|peer| peer.incarnation().is_some())
        };
        let is_known = self.view.until(|now| is_heard(now) || now.health(owner.name()) == Some(Health::Silent));
        let _ = timeout((view.round_began + LONGEST_HOLD).since(self.env.now()), is_known).await;
        if is_heard(&self.view.peek()) { Err(Moved) } else { Ok(()) }
    }
}

fn unreachable(owner: &Peer) -> Failure {
    let name = owner.name();
    FailureKind::Unavailable.because(format!(
        "the key's owner {name:?} cannot be reached, so nothing was written; retry once it is back or out of the ring"
    ))
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::testing::{Fixture, put};

    #[tokio::test(start_paused = true)]
    async fn a_lost_write_is_reported_only_after_its_deadline_has_passed() {
        let node = Fixture::new(&["a", "b"]);
        let key = node.key("default", "b");
        let view = node.view();
        node.network.answer(|_, _| Err(CallError::Lost));
        let failover = node.failover();
        let mut wait = failover.wait_for(key.group, None);
        let outcome = node.write_forwarder().write(&view, &view.peers["b"], &key, &put(&key, "value"), &mut wait).await;
        assert!(matches!(outcome, Ok(Err(failure)) if failure.kind == FailureKind::OutcomeUnknown));
        let now = node.base.env.clock.steady_micros(node.now());
        assert!(
            matches!(node.network.take_requests()[..], [Request::Run { apply_by: Some(deadline), .. }] if deadline < now)
        );
    }
}
