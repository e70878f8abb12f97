//! One run: a ring, its callers, and a seed's series of changes.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use peerfill_e2e::history::Asked;
use tokio::time::sleep;

use crate::bugs::Bug;
use crate::failovers::{crash_at_any_moment, fail_over};
use crate::machines::Ending;
use crate::operator::{Operator, Patience};
use crate::shortage::{self, Shortages};
use crate::world::{Lower, Workload, World};
use crate::{checker, rmws, traffic};

pub(crate) const NAMES: [&str; 7] = ["a", "b", "c", "d", "e", "f", "g"];
pub(crate) const CALLERS: usize = 5;
const STEPS: usize = 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Joins and leaves, one on the heels of another.
    Planned,
    /// Also crashes, power cuts, freezes and broken connections.
    Crashes,
    /// Also cut links, firewalls and congestion.
    Partitions,
    /// Planned changes, and one crash at a time, at any moment.
    CrashesWithCopies,
    /// Planned changes, and the loss of one member at a time, with an operator that acts in good time.
    Failovers,
    /// Members, one or all, go away and come back with their disks.
    Returns,
}

impl Kind {
    pub(crate) fn has_faults(self) -> bool {
        matches!(self, Self::Crashes | Self::Partitions)
    }

    pub(crate) fn has_one_fault_at_a_time(self) -> bool {
        matches!(self, Self::CrashesWithCopies | Self::Failovers)
    }
}

pub(crate) struct Report {
    pub verdict: Result<(), String>,
    pub trace: String,
    pub operations: usize,
    pub shortages: Shortages,
}

pub(crate) struct Schedule {
    pub world: Arc<World>,
    pub kind: Kind,
    pub operator: Operator,
}

pub(crate) fn run(workload: Workload, kind: Kind, lower: Lower, seed: u64, bug: Option<Bug>) -> Report {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let copies = match kind {
            Kind::CrashesWithCopies => [2, 2, 3],
            Kind::Failovers => [1, 2, 2],
            _ => [1, 1, 2],
        };
        let world = World::new(seed, copies[seed as usize % 3], lower, workload, bug);
        // The last release makes no promise for these two kinds.
        world.is_mixed.store(seed % 7 == 5 && !kind.has_one_fault_at_a_time(), Relaxed);
        let founders = &NAMES[..world.number(1..6) as usize];
        // With no fault about, telling one member is enough.
        let operator = Operator::found_ring(&world, founders, kind != Kind::Planned && !kind.has_one_fault_at_a_time());
        let settled = Schedule { world: world.clone(), kind, operator }.play().await;
        let verdict = checker::check_history(&world, kind)
            .and(world.rmws.lock().check(kind, world.settings.copies()))
            .and(settled);
        world.processes().iter().for_each(|process| world.end(process.node.api.name(), Ending::Exit));
        let operations = world.history.lock().by_key.values().map(Vec::len).sum::<usize>() + world.rmws.lock().count();
        Report { verdict, trace: world.take_trace(), operations, shortages: *world.shortages.lock() }
    })
}

impl Schedule {
    async fn play(&mut self) -> Result<(), String> {
        let world = self.world.clone();
        self.operator.settle().await?;
        let call = |_| match world.workload {
            Workload::Rmws => tokio::spawn(rmws::call_forever(world.clone())),
            _ => tokio::spawn(traffic::call_forever(world.clone())),
        };
        let mut callers: Vec<_> = (0..CALLERS).map(call).collect();
        if world.workload == Workload::ShortOfMemory {
            callers.push(tokio::spawn(shortage::take_memory_forever(world.clone())));
        }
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
                Kind::CrashesWithCopies if world.chance(0.3) => crash_at_any_moment(&mut self.operator).await?,
                Kind::Failovers if world.chance(0.3) => fail_over(&mut self.operator).await?,
                Kind::Returns => self.go_and_return().await?,
                _ => self.planned_change().await,
            }
        }
        self.repair_everything().await;
        world.pause(500..1500).await;
        callers.iter().for_each(|caller| caller.abort());
        self.operator.settle().await?;
        if self.kind == Kind::Returns {
            world.pause(5000..5001).await;
        }
        for (key, process) in traffic::keys().zip(world.processes().iter().cycle()) {
            traffic::perform(&world, process, key, Asked::Get).await;
        }
        // Requests that were held back have all ended by now.
        sleep(Duration::from_secs(5)).await;
        self.operator.settle().await.and_then(|()| checker::check_placement(&world, self.kind))
    }

    async fn planned_change(&mut self) {
        let world = self.world.clone();
        let before = self.operator.in_ring();
        let mut names = before.clone();
        for _ in 0..world.pick([1, 1, 1, 2, 3]).unwrap() {
            let name = world.pick(NAMES).unwrap().to_owned();
            if !names.remove(&name) && !world.is_stopping(&name) && world.is_in_operators_reach(&name) {
                if world.process(&name).is_none() && !before.contains(&name) {
                    self.operator.start(&name);
                }
                names.insert(name);
            }
        }
        let serves = |name: &String| world.answers_operator(name) && !world.is_stopping(name);
        if !names.iter().any(serves) {
            return;
        }
        let leavers: BTreeSet<_> = before.difference(&names).filter(|name| serves(name)).collect();
        // Kubernetes may signal a pod before the operator has heard that it is being deleted.
        if names.intersection(&before).any(serves) && world.chance(0.3) {
            leavers.iter().for_each(|name| self.stop(name));
            world.pause(0..300).await;
        }
        self.operator.wanted = names.clone();
        self.operator.look(Patience::Lasts);
        // The others live on as clients.
        leavers.iter().filter(|name| serves(name) && world.chance(0.6)).for_each(|name| self.stop(name));
    }

    pub(crate) fn stop(&self, name: &str) {
        self.world.process(name).unwrap().node.admin.offer(self.operator.membership().clone()).unwrap();
        self.world.stop(name);
    }
}
