//! Taking a command to its key's owner: here, or one hop away.

use std::sync::Arc;
use std::time::Duration;

use super::Node;
use super::tenure::LONGEST_HOLD;
use crate::command::{Command, Found, Outcome, Reply};
use crate::failure::{Failure, FailureKind};
use crate::key::Key;
use crate::peer::{CallError, Request, Response};
use crate::ring::{Peer, View};

/// A command follows its key through this many epochs before it is refused.
const MAX_EPOCHS_FOLLOWED: usize = 32;
/// How long a read waits for a member that was just listed to open its port: its file is polled, like ours.
const READ_AWAITS_JOINER: Duration = Duration::from_millis(300);
const REDIAL: Duration = Duration::from_millis(20);

/// The list changed, and nothing was done: route the command again.
pub(super) struct Moved;

impl Node {
    /// The value, if this node owns the key and has it. It neither waits nor allocates.
    pub fn hit(&self, key: &Key<'_>) -> Option<Found> {
        let now = self.clock.now();
        let may_serve = self.view.load().claimed.contains(self.slot_of(key)) && self.has_lease_at(now);
        let entry = may_serve.then(|| self.tier.get(key, now))??;
        self.metrics.count_hit(key.group);
        Some(Found::stored(entry, now))
    }

    pub async fn execute(self: &Arc<Self>, key: &Key<'static>, command: Command) -> Outcome {
        let outcome = self.follow(key, &command).await;
        self.metrics.count_request(key.group, &outcome);
        outcome
    }

    async fn follow(self: &Arc<Self>, key: &Key<'static>, command: &Command) -> Outcome {
        for _ in 0..MAX_EPOCHS_FOLLOWED {
            let view = self.view();
            let attempt = match view.ring.owner(self.slot_of(key)).map(|owner| view.peers.get(owner)) {
                Some(Some(owner)) => self.run_at(&view, owner, key, command).await,
                Some(None) => self.run_here(key, command).await,
                None => Ok(match command {
                    Command::Get { load } => self.stand_in(key, *load).await,
                    _ => Err(FailureKind::Unavailable
                        .because("this node knows of no member yet; try again, or check --members and --join")),
                }),
            };
            if let Ok(outcome) = attempt {
                return outcome;
            }
        }
        Err(FailureKind::Unavailable.because("the membership is changing too fast to find this key's owner; try again"))
    }

    pub(super) async fn run_here(self: &Arc<Self>, key: &Key<'static>, command: &Command) -> Result<Outcome, Moved> {
        match command {
            Command::Get { load } => self.read(key, *load).await,
            Command::Put { record, ttl, condition } => self.write(key, Some((record, *ttl)), condition).await,
            Command::Delete { condition } => self.write(key, None, condition).await,
        }
    }

    async fn run_at(
        self: &Arc<Self>,
        view: &View,
        owner: &Peer,
        key: &Key<'static>,
        command: &Command,
    ) -> Result<Outcome, Moved> {
        self.metrics.forwarded.inc();
        let patience = if matches!(command, Command::Get { .. }) { READ_AWAITS_JOINER } else { LONGEST_HOLD };
        let error = loop {
            let error =
                match self.call(view, owner, Request::Run { key: self.name_of(key), command: command.clone() }).await {
                    Ok(Response::Outcome(outcome)) => return Ok(received(outcome)),
                    Ok(_) => CallError::Unsent,
                    Err(error) => error,
                };
            let has_moved = self.view.load().round != view.round;
            if has_moved && (error != CallError::Lost || matches!(command, Command::Get { .. })) {
                return Err(Moved);
            }
            let is_starting = error == CallError::Refused && owner.life().is_none();
            if !is_starting || self.clock.now() > view.round_began + patience {
                break error;
            }
            tokio::time::sleep(REDIAL).await;
        };
        match command {
            Command::Get { load } => self.read_through_stand_in(view, key, *load).await,
            _ => Ok(Err(unreachable_owner(owner, error))),
        }
    }

    async fn read_through_stand_in(
        self: &Arc<Self>,
        view: &View,
        key: &Key<'static>,
        load: bool,
    ) -> Result<Outcome, Moved> {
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
}

pub(super) fn no_room_to_receive() -> Failure {
    FailureKind::Unavailable.because("a node had no memory free to receive the value; try again, or raise `memory`")
}

fn received(outcome: Outcome) -> Outcome {
    match outcome {
        Ok(Reply::Value(found)) if found.record.is_missing() => Err(no_room_to_receive()),
        outcome => outcome,
    }
}

fn unreachable_owner(owner: &Peer, error: CallError) -> Failure {
    let name = owner.name();
    match error {
        CallError::Lost => FailureKind::OutcomeUnknown
            .because(format!("the key's owner {name:?} stopped answering, so the write may or may not have been made; send it again")),
        CallError::Refused | CallError::Unsent => FailureKind::Unavailable.because(format!(
            "the key's owner {name:?} cannot be reached, so nothing was written; try again once it is back or off the list"
        )),
    }
}
