//! Commands whose owner is another node.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Node;
use super::route::Moved;
use super::tenure::LONGEST_HOLD;
use crate::command::{Command, Outcome, Reply};
use crate::failure::{Failure, FailureKind};
use crate::key::Key;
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
        load: bool,
    ) -> Result<Outcome, Moved> {
        let loan = self.loan_for(view, owner, key);
        loop {
            let (name, asked) = (self.name_of(key), self.clock.now());
            let request = match &loan {
                Some(loan) => Request::Borrow { key: name, load, session: loan.session },
                None => Request::Run { key: name, command: Command::Get { load }, apply_by: None },
            };
            match self.call(view, owner, request).await {
                Ok(Response::Outcome(outcome)) => return Ok(received(outcome)),
                Ok(Response::Lent { recall_count, found }) => {
                    loan.inspect(|loan| self.keep_copy(loan, recall_count, key, &found, asked));
                    return Ok(received(Ok(Reply::Value(found))));
                }
                _ if self.view.load().round != view.round => return Err(Moved),
                Err(CallError::Refused)
                    if owner.life().is_none() && self.clock.now() < view.round_began + READ_AWAITS_JOINER =>
                {
                    sleep(AGAIN).await
                }
                _ => break,
            }
        }
        // The walk ends at this node, which is not among its own peers.
        for peer in view.ring.preference(self.slot_of(key)).skip(1).map_while(|name| view.peers.get(name)) {
            match self.call(view, peer, Request::StandIn { key: self.name_of(key), load }).await {
                Ok(Response::Outcome(outcome)) => return Ok(received(outcome)),
                Ok(Response::Moved) => return Err(Moved),
                _ => {}
            }
        }
        Ok(self.stand_in(key, load).await)
    }

    /// A write that is lost on its way is never sent again. It may also sit in a buffer through a freeze or a
    /// partition, and must not then undo a later one: so it carries a deadline, which passes before its caller is told.
    pub(super) async fn forward_write(
        self: &Arc<Self>,
        view: &View,
        owner: &Peer,
        key: &Key<'static>,
        command: &Command,
    ) -> Result<Outcome, Moved> {
        if owner.life().is_none() {
            return self.await_joiner(view, owner).await.map(Err);
        }
        let bytes = if let Command::Put { record, .. } = command { record.value().len() as u64 } else { 0 };
        let travel = self.settings.peer_timeout() + Duration::from_micros(bytes / SLOWEST_BYTES_A_MICROSECOND);
        let last_try = self.clock.now() + LONGEST_HOLD + travel;
        loop {
            let deadline = self.clock.now() + travel;
            let ahead = self.view.load().peers.get(owner.name()).unwrap_or(owner).clock_ahead_micros;
            let apply_by = Some(self.clock.unix_micros(deadline).saturating_add_signed(ahead));
            match self
                .call(view, owner, Request::Run { key: self.name_of(key), command: command.clone(), apply_by })
                .await
            {
                Ok(Response::Outcome(outcome)) => return Ok(outcome),
                Err(CallError::Lost) => {
                    sleep((deadline + CLOCK_TOLERANCE).since(self.clock.now())).await;
                    let name = owner.name();
                    let cause = format!(
                        "the key's owner {name:?} stopped answering, so the write may or may not have been made; send it again"
                    );
                    return Ok(Err(FailureKind::OutcomeUnknown.because(cause)));
                }
                _ if self.view.load().round != view.round => return Err(Moved),
                // It came too late, or was held back past its deadline.
                Ok(Response::Moved) if self.clock.now() < last_try => sleep(AGAIN).await,
                _ => return Ok(Err(unreachable(owner))),
            }
        }
    }

    /// A member may be listed a moment before its process starts.
    async fn await_joiner(&self, view: &View, owner: &Peer) -> Result<Failure, Moved> {
        let is_heard = |now: &View| {
            now.round != view.round || now.peers.get(owner.name()).is_none_or(|peer| peer.life().is_some())
        };
        let is_known = self.until(|now| is_heard(now) || now.health(owner.name()) == Some(Health::Silent));
        let _ = timeout((view.round_began + LONGEST_HOLD).since(self.clock.now()), is_known).await;
        if is_heard(&self.view.load()) { Err(Moved) } else { Ok(unreachable(owner)) }
    }
}

fn received(outcome: Outcome) -> Outcome {
    match outcome {
        Ok(Reply::Value(found)) if found.record.is_missing() => Err(FailureKind::Unavailable
            .because("this node has no memory free to receive the value; try again, or raise its `memory`")),
        outcome => outcome,
    }
}

fn unreachable(owner: &Peer) -> Failure {
    let name = owner.name();
    FailureKind::Unavailable.because(format!(
        "the key's owner {name:?} cannot be reached, so nothing was written; try again once it is back or off the list"
    ))
}
