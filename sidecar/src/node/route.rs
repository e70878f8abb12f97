//! Taking a command to its key's owner: here, or one hop away.

use std::sync::Arc;

use super::Node;
use crate::command::{Command, Found, Outcome, Reply};
use crate::failure::FailureKind;
use crate::key::Key;

/// A command follows its key through this many epochs before it is refused.
const MAX_EPOCHS_FOLLOWED: usize = 32;

/// Nothing was done, and the command is to be routed again.
pub(super) struct Moved;

impl Node {
    /// The value, if this node has it as its owner or as a near copy. It neither waits nor allocates.
    pub fn hit(&self, key: &Key<'_>) -> Option<Found> {
        let (slot, now) = (self.slot_of(key), self.clock.now());
        let entry = match self.view.load().claimed.contains(slot) {
            true => self.has_lease_at(now).then(|| self.tier.get(key, now))??,
            false => self.loans.get(slot, key, now).inspect(|_| _ = self.metrics.near_hits.inc())?,
        };
        self.metrics.count_hit(key.group);
        Some(Found::stored(entry, now))
    }

    pub async fn execute(self: &Arc<Self>, key: &Key<'static>, command: Command) -> Outcome {
        if let Some(found) = matches!(command, Command::Get { .. }).then(|| self.hit(key)).flatten() {
            return Ok(Reply::Value(found));
        }
        let outcome = self.follow(key, &command).await;
        self.metrics.count_request(key.group, &outcome);
        outcome
    }

    async fn follow(self: &Arc<Self>, key: &Key<'static>, command: &Command) -> Outcome {
        for _ in 0..MAX_EPOCHS_FOLLOWED {
            let view = self.view();
            let attempt = match view.ring.owner(self.slot_of(key)).map(|owner| view.peers.get(owner)) {
                Some(Some(owner)) => {
                    self.metrics.forwarded.inc();
                    match command {
                        Command::Get { load } => self.forward_read(&view, owner, key, *load).await,
                        _ => self.forward_write(&view, owner, key, command).await,
                    }
                }
                Some(None) => self.run_here(key, command, None).await,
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

    /// A write is not made after `apply_by`, in Unix microseconds on this node's clock.
    pub(super) async fn run_here(
        self: &Arc<Self>,
        key: &Key<'static>,
        command: &Command,
        apply_by: Option<u64>,
    ) -> Result<Outcome, Moved> {
        match command {
            Command::Get { load } => self.read(key, *load).await,
            Command::Put { record, ttl, condition } => self.write(key, Some((record, *ttl)), condition, apply_by).await,
            Command::Delete { condition } => self.write(key, None, condition, apply_by).await,
        }
    }
}
