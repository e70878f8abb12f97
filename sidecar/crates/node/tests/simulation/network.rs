//! The simulated network. It is harsher than TCP: calls overtake each other, and arrive long after their sender gave
//! up.
//!
//! Every message travels as the bytes of a real frame, and is let in by the rule of the real peer port.

use std::net::IpAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use peerfill_crds::Member;
use peerfill_node::peer::{
    Answer, CallError, CarriesRecords, Envelope, FrameReader, Network, Outgoing, Request, Response, Role,
};
use peerfill_store::Budget;
use peerfill_store::clock::Tasks;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use crate::bugs::Bug;
use crate::holds::{Call, Leg};
use crate::process::Process;
use crate::world::{CLIENT, World};

/// Small, so that most values span several reads.
const BUFFER_BYTES: usize = 1024;
const LAST_RELEASES_REVISION: u8 = 2;

#[derive(Clone)]
pub(crate) struct Wire {
    pub world: Arc<World>,
    pub from: String,
    /// This node's, which the values in its answers take.
    pub budget: Budget,
}

async fn encode(message: impl Serialize + CarriesRecords) -> Vec<u8> {
    Outgoing::new(1, message).unwrap().into_bytes().await.unwrap()
}

async fn decode<M: DeserializeOwned + CarriesRecords>(world: &World, frame: &[u8], budget: &Budget) -> M {
    let (_, message) = FrameReader::new(frame, BUFFER_BYTES, budget.clone()).read::<M>().await.unwrap();
    let mut message = message.expect("a node understands its own release");
    world.shortages.lock().skipped_values += message.records().iter().filter(|it| it.is_missing()).count() as u64;
    message
}

/// What the peer port does with a frame.
async fn answer(world: &World, process: &Process, frame: &[u8], role: Role) -> Answer {
    let node = &process.node;
    let envelope: Envelope = decode(world, frame, node.api.budget()).await;
    match node.peer_service.admit(&process.peers, &envelope.request) {
        Ok(_room) => process.peers.track(node.peer_service.answer(envelope, role)).await,
        Err(refusal) => {
            world.shortages.lock().refused_calls += u64::from(matches!(*refusal, Response::Outcome(_)));
            node.peer_service.plain_answer(*refusal)
        }
    }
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

    /// Returns the answer's frame.
    async fn deliver(self, process: Arc<Process>, envelope: Envelope) -> Result<Vec<u8>, CallError> {
        let world = &self.world;
        let to = process.node.api.name();
        let call = Call { from: &self.from, to, request: &envelope.request };
        let request_hold = world.holds.catch(&call, Leg::Request);
        let answer_hold = world.holds.catch(&call, Leg::Answer);
        let asked = world.traces_calls.then(|| format!("{} asks {to} {:?}", self.from, envelope.request));
        let frame = encode(envelope).await;
        self.travel(to).await;
        let on_its_way = request_hold.pass().await?;
        let role = if self.from == CLIENT { Role::Client } else { Role::Member };
        let (sender, answered) = oneshot::channel();
        let world = world.clone();
        let receiver = process.clone();
        process.scheduler.spawn(Box::pin(async move {
            let answer = answer(&world, &receiver, &frame, role).await;
            asked.inspect(|asked| world.note(format_args!("  {asked}: {:?}", answer.response)));
            drop(sender.send(encode(answer).await));
        }));
        let frame = answered.await.map_err(|_| CallError::Lost);
        drop(on_its_way);
        self.travel(to).await;
        answer_hold.pass().await?;
        frame
    }

    /// A planted bug may answer a call that the peer has not had.
    fn answer_by_a_bug(&self, to: &str, envelope: &Envelope) -> Option<Answer> {
        let response = self.world.bug?.pretend(&self.world, &self.from, to, &envelope.request)?;
        if matches!(envelope.request, Request::Copy(_)) {
            let wire = self.clone();
            let to = to.to_owned();
            let envelope = envelope.clone();
            tokio::spawn(async move {
                wire.world.pause(300..600).await;
                wire.call_once(&to, envelope).await
            });
        }
        Some(Answer { stamp: envelope.stamp, membership: None, response, stores: None, claim_extras: None })
    }

    async fn call_once(&self, to: &str, envelope: Envelope) -> Result<Answer, CallError> {
        let world = &self.world;
        if world.machines.lock().rejected.contains(&(self.from.clone(), to.to_owned())) {
            world.pause(0..4).await;
            return Err(CallError::Refused);
        }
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
        let delivery = tokio::spawn(self.clone().deliver(process, envelope));
        if breaks {
            world.pause(0..20).await;
            return Err(CallError::Lost);
        }
        let frame = delivery.await.expect("a delivery panicked")?;
        Ok(decode(world, &frame, &self.budget).await)
    }
}

impl Network for Wire {
    fn call<'a>(&'a self, to: &'a Arc<Member>, mut envelope: Envelope) -> BoxFuture<'a, Result<Answer, CallError>> {
        Box::pin(async move {
            self.world.bug.inspect(|bug| bug.spoil(&mut envelope.request));
            if self.world.plays_the_last_release(&self.from) || self.world.plays_the_last_release(&to.name) {
                envelope.revision = LAST_RELEASES_REVISION;
            }
            if let Some(answer) = self.answer_by_a_bug(&to.name, &envelope) {
                return Ok(answer);
            }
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
        self.from != CLIENT
    }

    fn own_ip(&self) -> Option<IpAddr> {
        None
    }
}
