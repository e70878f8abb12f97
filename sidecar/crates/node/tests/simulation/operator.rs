//! The operator's part. Its own rule decides each membership, from what it would see of the pods.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use peerfill_crds::Membership;
use peerfill_operator::ring_rule::{ClusterId, Contact, MemberPod, Observation, next_membership};
use peerfill_store::clock::Tasks;

use crate::process::Process;
use crate::world::{CLIENT, World};

/// Whether those that do not answer have been given their time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Patience {
    Lasts,
    IsOver,
}

/// It looks only when it is told to, as an operator may be down for any time.
pub(crate) struct Operator {
    world: Arc<World>,
    /// The pods that the StatefulSet wants. Any other is being deleted.
    pub wanted: BTreeSet<String>,
    /// Those whose container Kubernetes reports as exited.
    pub exited: BTreeSet<String>,
    /// It cannot store a membership meanwhile, and so publishes none.
    pub has_no_api_server: bool,
    /// The size of the smallest membership since the ring last settled, and that one's epoch.
    since_settled: Mutex<(usize, u64)>,
    /// Whether a new membership is pushed to every node, or is mostly left to spread from one member.
    pushes_to_all: bool,
    membership: Membership,
    /// The newest membership that each pod was seen to hold.
    confirmed: Arc<Mutex<BTreeMap<String, Arc<Membership>>>>,
}

impl Operator {
    /// Starts these pods and the client, and puts the pods in the ring.
    pub(crate) fn found_ring(world: &Arc<World>, founders: &[&str], pushes_to_all: bool) -> Self {
        let wanted = founders.iter().map(|name| name.to_string()).collect();
        let membership = Membership::default();
        let mut operator = Self {
            world: world.clone(),
            wanted,
            exited: BTreeSet::new(),
            has_no_api_server: false,
            since_settled: Mutex::default(),
            pushes_to_all: true,
            membership,
            confirmed: Arc::default(),
        };
        founders.iter().chain([&CLIENT]).for_each(|name| operator.start(name));
        assert!(operator.look(Patience::Lasts));
        Self { pushes_to_all, ..operator }
    }

    pub(crate) fn world(&self) -> Arc<World> {
        self.world.clone()
    }

    pub(crate) fn fewest_since_settled(&self) -> usize {
        self.since_settled.lock().0
    }

    /// Whether it has published nothing since it last saw the ring settle.
    pub(crate) fn is_settled(&self) -> bool {
        self.since_settled.lock().1 == self.membership.epoch
    }

    pub(crate) fn membership(&self) -> &Membership {
        &self.membership
    }

    pub(crate) fn in_ring(&self) -> BTreeSet<String> {
        self.membership.members.iter().map(|member| member.name.clone()).collect()
    }

    /// A process starts with the membership that is in its pod's ConfigMap.
    pub(crate) fn start(&self, name: &str) {
        // No node may have held this membership when its last member was lost, and so none could show that loss.
        if self.membership.member(name).is_some()
            && self.in_ring().iter().all(|member| self.world.process(member).is_none())
        {
            crate::rmws::note_wipe(&self.world);
        }
        self.world.start(name, self.membership.clone());
    }

    /// Waits until the ring has settled on the last membership, and sees that each pod holds it.
    pub(crate) async fn settle(&self) -> Result<(), String> {
        self.world.settle_on(self.membership.epoch).await?;
        self.world.processes().iter().for_each(|process| confirm(&self.confirmed, process));
        *self.since_settled.lock() = (self.membership.members.len(), self.membership.epoch);
        Ok(())
    }

    /// Publishes the next membership if the rule calls for one, and says whether it did.
    pub(crate) fn look(&mut self, patience: Patience) -> bool {
        if self.has_no_api_server {
            return false;
        }
        self.exited.retain(|name| self.world.process(name).is_none());
        let running = self.world.processes().into_iter().map(|process| process.node.api.name().to_owned());
        let names: BTreeSet<_> = running.chain(self.in_ring()).filter(|name| name != CLIENT).collect();
        let pods: Vec<_> = names.iter().filter_map(|name| self.observation(name, patience)).collect();
        let id = ClusterId { namespace: "simulation".to_owned(), name: "ring".to_owned() };
        let Some(membership) =
            next_membership(&id, &self.membership, &pods, self.world.wall_clock_of("operator") / 1000)
        else {
            return false;
        };
        let before = std::mem::replace(&mut self.membership, membership);
        self.world.note(format_args!("epoch {} has the members {:?}", self.membership.epoch, self.in_ring()));
        crate::rmws::note_membership(&self.world, &self.membership, &before);
        let fewest = &mut self.since_settled.get_mut().0;
        *fewest = self.membership.members.len().min(*fewest);
        self.push();
        true
    }

    /// `None` once Kubernetes has removed the pod, which takes its kubelet's word that the process has ended.
    fn observation(&self, name: &str, patience: Patience) -> Option<Observation> {
        let overdue = patience == Patience::IsOver;
        let deleting = !self.wanted.contains(name);
        let contact = match self.world.process(name) {
            Some(process) if self.world.answers_operator(name) => {
                confirm(&self.confirmed, &process);
                Contact::Answering(process.node.admin.status())
            }
            None if self.world.is_in_operators_reach(name) && deleting => return None,
            None if self.world.is_in_operators_reach(name) => Contact::Refusing { overdue },
            _ => Contact::Silent { overdue },
        };
        Some(Observation {
            pod: MemberPod {
                name: name.to_owned(),
                deleting,
                exited: self.exited.contains(name),
                apps_ready: true,
                ..MemberPod::default()
            },
            zone: Some(format!("zone{}", name.as_bytes()[0] % 3)),
            contact,
            confirmed: self.confirmed.lock().get(name).cloned(),
            ..Observation::default()
        })
    }

    fn push(&self) {
        let world = &self.world;
        let first = world.pick(self.in_ring().into_iter().filter(|name| world.answers_operator(name)));
        for process in world.processes().into_iter().filter(|process| world.answers_operator(process.node.api.name())) {
            let millis = match () {
                () if self.pushes_to_all || first.as_deref() == Some(process.node.api.name()) => 0..10,
                () if world.chance(0.5) => 0..200,
                () => continue,
            };
            let world = world.clone();
            let membership = self.membership.clone();
            let confirmed = self.confirmed.clone();
            process.scheduler.clone().spawn(Box::pin(async move {
                world.pause(millis).await;
                process.node.admin.offer(membership).unwrap();
                if world.answers_operator(process.node.api.name()) {
                    confirm(&confirmed, &process);
                }
            }));
        }
    }
}

fn confirm(confirmed: &Mutex<BTreeMap<String, Arc<Membership>>>, process: &Process) {
    confirmed
        .lock()
        .insert(process.node.api.name().to_owned(), Arc::new(process.node.api.view().ring.membership().clone()));
}
