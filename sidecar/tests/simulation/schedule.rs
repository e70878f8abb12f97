//! One run: a ring, its callers, and a seed's series of changes, made as an operator would make them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use peerfill::host::Tasks;
use peerfill::ring::{Peer, is_majority};
use peerfill_crds::{Member, Membership};
use tokio::time::{sleep, timeout};

use crate::bugs::Bug;
use crate::history::Asked;
use crate::process::Process;
use crate::world::{Lower, Workload, World};
use crate::{checker, edits, traffic};

pub const NAMES: [&str; 7] = ["a", "b", "c", "d", "e", "f", "g"];
/// Never listed.
pub const CLIENT: &str = "client";
pub const CALLERS: usize = 5;
const STEPS: usize = 14;
const TIME_TO_SETTLE: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Joins and leaves, one on the heels of another.
    Planned,
    /// Also crashes, power cuts, freezes and broken connections.
    Crashes,
    /// Also cut links and congestion.
    Partitions,
    /// Planned changes, and a crash whenever the ring has settled.
    CrashesWithCopies,
    /// Members, one or all, go away and come back with their disks.
    Returns,
}

impl Kind {
    pub fn has_faults(self) -> bool {
        matches!(self, Self::Crashes | Self::Partitions)
    }
}

pub struct Report {
    pub verdict: Result<(), String>,
    pub trace: String,
    pub operations: usize,
}

pub struct Schedule {
    pub world: Arc<World>,
    pub kind: Kind,
    /// Every list so far.
    pub lists: Vec<Membership>,
    /// The machines that the operator cannot reach.
    pub cut_off: BTreeSet<String>,
}

pub fn run(kind: Kind, lower: Lower, seed: u64, bug: Option<Bug>) -> Report {
    run_with(Workload::Values, kind, lower, seed, bug)
}

pub fn run_with(workload: Workload, kind: Kind, lower: Lower, seed: u64, bug: Option<Bug>) -> Report {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let copies = if kind == Kind::CrashesWithCopies { [2, 2, 3] } else { [1, 1, 2] }[seed as usize % 3];
        let world = World::new(seed, copies, lower, workload, bug);
        let settled = Schedule { world: world.clone(), kind, lists: Vec::new(), cut_off: BTreeSet::new() }.play().await;
        let verdict = checker::check_history(&world, kind).and(world.edits.lock().check(kind)).and(settled);
        world.processes().iter().for_each(|process| world.end(&process.node.name, false));
        let operations = world.history.lock().by_key.values().map(Vec::len).sum::<usize>() + world.edits.lock().count();
        Report { verdict, trace: world.take_trace(), operations }
    })
}

impl Schedule {
    async fn play(&mut self) -> Result<(), String> {
        let world = self.world.clone();
        let founders = &NAMES[..world.number(1..6) as usize];
        self.lists.push(self.list_of(founders.iter().map(|name| name.to_string()), 1));
        founders.iter().chain([&CLIENT]).for_each(|name| world.start(name, self.list().clone()));
        self.settle().await?;
        let call = |_| match world.workload {
            Workload::Edits => tokio::spawn(edits::call_forever(world.clone())),
            _ => tokio::spawn(traffic::call_forever(world.clone())),
        };
        let callers: Vec<_> = (0..CALLERS).map(call).collect();
        for _ in 0..STEPS {
            world
                .pause(match world.number(0..3) {
                    0 => 0..15,
                    1 => 15..300,
                    _ => 300..2500,
                })
                .await;
            match self.kind {
                Kind::Crashes | Kind::Partitions if world.chance(0.7) => self.fault_or_repair().await,
                Kind::CrashesWithCopies if world.chance(0.3) => self.crash_one().await?,
                Kind::Returns => self.go_and_return().await?,
                _ => self.planned_change(),
            }
        }
        self.repair_everything().await;
        world.pause(500..1500).await;
        callers.iter().for_each(|caller| caller.abort());
        self.settle().await?;
        if self.kind == Kind::Returns {
            world.pause(5000..5001).await;
        }
        for (key, process) in traffic::keys().zip(world.processes().iter().cycle()) {
            traffic::perform(&world, process, key, Asked::Get).await;
        }
        // Requests that were held back have all ended by now.
        sleep(Duration::from_secs(5)).await;
        self.settle().await.and_then(|()| checker::check_placement(&world, self.kind))
    }

    pub fn list(&self) -> &Membership {
        self.lists.last().unwrap()
    }

    pub fn listed(&self) -> BTreeSet<String> {
        self.list().members.iter().map(|member| member.name.clone()).collect()
    }

    fn list_of(&self, names: impl IntoIterator<Item = String>, epoch: u64) -> Membership {
        let member = |name: String| Member {
            zone: Some(format!("zone{}", name.as_bytes()[0] % 3)),
            ..Member::new(&name, format!("{name}:1"))
        };
        let previous_epoch = self.lists.last().map(|list| list.epoch);
        Membership { cluster: None, epoch, previous_epoch, members: names.into_iter().map(member).collect() }
    }

    pub fn answers(&self, name: &str) -> bool {
        !self.cut_off.contains(name) && self.world.process(name).is_some_and(|process| !process.scheduler.is_frozen())
    }

    pub fn is_stopping(&self, name: &str) -> bool {
        self.world.process(name).is_some_and(|process| process.told_to_stop.is_cancelled())
    }

    /// The rule for whoever writes lists: those who do not answer must be no majority of a list that one of them holds.
    fn may_publish(&self) -> bool {
        let processes = self.world.processes();
        let is_silent = |name: &str| !self.answers(name) && self.world.process(name).is_some();
        processes.iter().filter(|process| is_silent(&process.node.name)).all(|process| {
            let view = process.node.view();
            let count = |is_so: &dyn Fn(&str) -> bool| {
                view.ring.list().members.iter().filter(|member| is_so(&member.name)).count()
            };
            !is_majority(
                count(&is_silent),
                view.ring.list().members.len(),
                count(&|name| self.world.process(name).is_none()),
            )
        })
    }

    /// Publishes a list if the rule allows, and says whether it did.
    pub fn publish(&mut self, names: BTreeSet<String>) -> bool {
        let is_fit = |name: &String| self.answers(name) && !self.is_stopping(name);
        if !self.may_publish() || !names.iter().any(is_fit) {
            return false;
        }
        let list = self.list_of(names, self.list().epoch + self.world.number(1..4));
        let world = self.world.clone();
        world.note(format_args!(
            "epoch {} lists {:?}",
            list.epoch,
            list.members.iter().map(|member| &member.name).collect::<Vec<_>>()
        ));
        // With no fault about, telling one member is enough.
        let first =
            world.pick(list.members.iter().map(|member| &member.name).filter(|name| self.answers(name))).cloned();
        for process in world.processes().into_iter().filter(|process| self.answers(&process.node.name)) {
            let is_faultless = matches!(self.kind, Kind::Planned | Kind::CrashesWithCopies);
            let millis = match () {
                () if first.as_ref() == Some(&process.node.name) || !is_faultless => 0..10,
                () if world.chance(0.5) => 0..200,
                () => continue,
            };
            let (world, node, list) = (world.clone(), process.node.clone(), list.clone());
            process.scheduler.spawn(Box::pin(async move {
                world.pause(millis).await;
                node.offer(list).unwrap();
            }));
        }
        self.lists.push(list);
        true
    }

    fn planned_change(&mut self) {
        let (world, before) = (self.world.clone(), self.listed());
        let mut names = before.clone();
        for _ in 0..world.pick([1, 1, 1, 2, 3]).unwrap() {
            let name = world.pick(NAMES).unwrap().to_owned();
            if !names.remove(&name) && !self.is_stopping(&name) && !self.cut_off.contains(&name) {
                if world.process(&name).is_none() && !before.contains(&name) {
                    world.start(&name, self.list().clone());
                }
                names.insert(name);
            }
        }
        if names != before && self.publish(names.clone()) {
            // The others that were dropped live on as clients.
            before
                .difference(&names)
                .filter(|name| self.answers(name) && world.chance(0.6))
                .for_each(|name| self.stop(name));
        }
    }

    pub fn stop(&self, name: &str) {
        let (world, process, list) = (self.world.clone(), self.world.process(name).unwrap(), self.list().clone());
        world.note(format_args!("{name} is told to stop"));
        process.told_to_stop.cancel();
        process.node.offer(list).unwrap();
        process.scheduler.clone().spawn(Box::pin(async move {
            let _ = timeout(process.node.settings.shutdown_grace(), process.node.leave()).await;
            process.requests.close();
            process.requests.wait().await;
            process.node.return_loans().await;
            process.node.flush_bucket().await;
            process.node.close_disk().await;
            world.end(&process.node.name, false);
        }));
    }

    /// Waits until every node holds the last list and has nothing in transit, sees its peers as up, and those told to stop have gone.
    pub async fn settle(&self) -> Result<(), String> {
        let deadline = self.world.now() + TIME_TO_SETTLE;
        loop {
            let statuses = self.world.processes().into_iter().map(|process| process.node.status());
            let unsettled: Vec<_> = statuses
                .filter(|status| !status.settled || self.is_stopping(&status.name) || status.epoch != self.list().epoch)
                .collect();
            let sees_all = |process: &Arc<Process>| process.node.view().peers.values().all(Peer::is_reachable);
            if unsettled.is_empty() && self.world.processes().iter().all(sees_all) {
                return Ok(());
            }
            if self.world.now() > deadline {
                return Err(format!("the ring does not settle: {unsettled:?}"));
            }
            sleep(Duration::from_millis(50)).await;
        }
    }
}
