//! The simulated network. It is harsher than TCP: calls overtake each other, and arrive long after their sender gave up.

use std::net::IpAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use peerfill::host::Tasks;
use peerfill::peer::{Answer, CallError, Envelope, Network, Role};
use peerfill_crds::Member;
use tokio::sync::oneshot;

use crate::bugs::Bug;
use crate::process::Process;
use crate::world::World;

#[derive(Clone)]
pub struct Wire {
    pub world: Arc<World>,
    pub from: String,
}

impl Wire {
    /// One packet's way between this node and `other`, in either direction.
    async fn travel(&self, other: &str) {
        let world = &self.world;
        let congestion = world.machines.lock().congestion;
        let millis = match () {
            () if world.chance(congestion) => 100..2000,
            () if world.chance(0.05) => 10..80,
            () => 0..4,
        };
        world.pause(millis).await;
        loop {
            let changed = world.changed.notified();
            let is_open = {
                let machines = world.machines.lock();
                !machines.dark.contains(other) && !machines.cut.contains(&(self.from.clone(), other.to_owned()))
            };
            if is_open {
                return;
            }
            changed.await;
            // TCP's next try.
            world.pause(0..500).await;
        }
    }

    async fn deliver(self, to: String, process: Arc<Process>, envelope: Envelope) -> Result<Answer, CallError> {
        self.travel(&to).await;
        let asked = self.world.traces_calls.then(|| format!("{:?}", envelope.request));
        let ((sender, answer), node) = (oneshot::channel(), process.node.clone());
        let role = if self.from == crate::schedule::CLIENT { Role::Client } else { Role::Member };
        process.scheduler.spawn(Box::pin(async move { drop(sender.send(node.answer(envelope, role).await)) }));
        let answer = answer.await.map_err(|_| CallError::Lost);
        if let Some(asked) = asked {
            self.world.note(format_args!(
                "  {} asks {to} {asked}: {:?}",
                self.from,
                answer.as_ref().map(|answer| &answer.response)
            ));
        }
        self.travel(&to).await;
        answer
    }

    async fn call_once(&self, to: &str, envelope: Envelope) -> Result<Answer, CallError> {
        let world = &self.world;
        let process = match world.process(to) {
            Some(process) => process,
            None => {
                self.travel(to).await;
                let Some(process) = world.process(to) else {
                    self.travel(to).await;
                    return Err(CallError::Refused);
                };
                process
            }
        };
        let breakage = world.machines.lock().breakage;
        let breaks = world.chance(breakage);
        if breaks && world.chance(0.5) {
            return Err(CallError::Lost);
        }
        // A task of the world's, which outlives the caller.
        let delivery = tokio::spawn(self.clone().deliver(to.to_owned(), process, envelope));
        if breaks {
            world.pause(0..20).await;
            return Err(CallError::Lost);
        }
        delivery.await.expect("a delivery panicked")
    }
}

impl Network for Wire {
    fn call<'a>(&'a self, to: &'a Arc<Member>, mut envelope: Envelope) -> BoxFuture<'a, Result<Answer, CallError>> {
        Box::pin(async move {
            self.world.bug.inspect(|bug| bug.spoil(&mut envelope.request));
            match self.call_once(&to.name, envelope.clone()).await {
                Err(CallError::Lost) if self.world.bug == Some(Bug::LostWritesAreResent) => {
                    self.call_once(&to.name, envelope).await
                }
                Ok(mut answer) => {
                    self.world.bug.inspect(|bug| bug.spoil_answer(&mut answer.response));
                    Ok(answer)
                }
                outcome => outcome,
            }
        })
    }

    fn disconnect(&self, _: &str) {}

    fn listen_as(&self, _: &Member) -> Result<(), String> {
        Ok(())
    }

    fn is_listening(&self) -> bool {
        self.from != crate::schedule::CLIENT
    }

    fn own_ip(&self) -> Option<IpAddr> {
        None
    }
}
