//! The machines: their processes, and the links between them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::{DiskSync, Member, Membership};
use peerfill_node::ring::Peer;
use peerfill_store::clock::Tasks;
use tokio::time::sleep;

use crate::process::Process;
use crate::schedule::NAMES;
use crate::world::{CLIENT, World};

const TIME_TO_SETTLE: Duration = Duration::from_secs(15);
const STILL_CUT: Duration = Duration::from_secs(1 << 40);

#[derive(Default)]
pub(crate) struct Machines {
    pub running: BTreeMap<String, Arc<Process>>,
    /// Machines without power. They do not even refuse connections.
    pub dark: BTreeSet<String>,
    /// Callers and the nodes that they call in vain, as the packets are dropped.
    pub cut: BTreeSet<(String, String)>,
    /// The same, where a firewall refuses the connection.
    pub rejected: BTreeSet<(String, String)>,
    /// The machines that the operator cannot reach.
    pub cut_off: BTreeSet<String>,
    /// The chance that a call's connection breaks, and that a packet is held for up to seconds.
    pub breakage: f64,
    pub congestion: f64,
}

/// How a process ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    /// Its machine runs on, and refuses connections.
    Exit,
    PowerCut,
}

/// Which calls a firewall refuses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ways {
    Outgoing,
    Both,
}

fn links_from(name: &str) -> impl Iterator<Item = (String, String)> {
    NAMES.into_iter().chain([CLIENT]).map(move |other| (name.to_owned(), other.to_owned()))
}

impl World {
    pub(crate) fn process(&self, name: &str) -> Option<Arc<Process>> {
        self.machines.lock().running.get(name).cloned()
    }

    pub(crate) fn processes(&self) -> Vec<Arc<Process>> {
        self.machines.lock().running.values().cloned().collect()
    }

    pub(crate) fn change<T>(&self, change: impl FnOnce(&mut Machines) -> T) -> T {
        let result = change(&mut self.machines.lock());
        self.changed.notify_waiters();
        result
    }

    pub(crate) fn start(self: &Arc<Self>, name: &str, membership: Membership) {
        self.note(format_args!("{name} starts at epoch {}", membership.epoch));
        let process = Arc::new(Process::start(self, name, membership));
        self.change(|machines| {
            machines.dark.remove(name);
            assert!(machines.running.insert(name.to_owned(), process).is_none(), "{name} is started twice");
        });
    }

    /// Starts `a` as a ring of one.
    pub(crate) fn start_alone(self: &Arc<Self>) {
        self.start("a", Membership { epoch: 1, members: vec![Member::new("a", "a:1")], ..Membership::default() });
    }

    pub(crate) fn end(&self, name: &str, ending: Ending) {
        let loses_power = ending == Ending::PowerCut;
        self.note(format_args!("{name} {}", if loses_power { "loses power" } else { "ends" }));
        let process = self.change(|machines| {
            machines.dark.extend(loses_power.then(|| name.to_owned()));
            machines.running.remove(name)
        });
        process.iter().for_each(|process| crate::rmws::note_end(self, process));
        process
            .iter()
            .for_each(|process| self.shortages.lock().evictions += process.node.api.metrics().store.evictions.get());
        process.inspect(|process| process.scheduler.end());
        // In the other modes a power cut may undo a write, which no rule here allows for.
        if loses_power && self.settings.disk.as_ref().is_some_and(|disk| disk.sync() == DiskSync::Always) {
            self.disk_of(name).0.lock().cut_power();
        }
    }

    /// Ends a process, by a power cut with this chance.
    pub(crate) fn crash(&self, name: &str, power_cut_chance: f64) {
        self.end(name, if self.chance(power_cut_chance) { Ending::PowerCut } else { Ending::Exit });
    }

    /// What SIGTERM does.
    pub(crate) fn stop(self: &Arc<Self>, name: &str) {
        let world = self.clone();
        let process = self.process(name).unwrap();
        self.note(format_args!("{name} is told to stop"));
        process.told_to_stop.cancel();
        let stopping = process.clone();
        process.scheduler.spawn(Box::pin(async move {
            stopping.node.stop(&stopping.apps, &stopping.peers).await;
            world.end(stopping.node.api.name(), Ending::Exit);
        }));
    }

    pub(crate) fn is_stopping(&self, name: &str) -> bool {
        self.process(name).is_some_and(|process| process.told_to_stop.is_cancelled())
    }

    pub(crate) fn is_in_operators_reach(&self, name: &str) -> bool {
        let machines = self.machines.lock();
        !machines.cut_off.contains(name) && !machines.dark.contains(name)
    }

    pub(crate) fn answers_operator(&self, name: &str) -> bool {
        self.is_in_operators_reach(name) && self.process(name).is_some_and(|process| !process.scheduler.is_frozen())
    }

    /// Cuts these machines off from the rest, and from the operator.
    pub(crate) fn cut_off(&self, names: &[&str]) {
        self.machines.lock().cut_off = names.iter().map(|name| name.to_string()).collect();
        self.cut_links(
            names,
            &NAMES.into_iter().chain([CLIENT]).filter(|name| !names.contains(name)).collect::<Vec<_>>(),
        );
    }

    pub(crate) fn cut_links(&self, one_side: &[&str], other_side: &[&str]) {
        self.note(format_args!("{one_side:?} are cut off from {other_side:?}"));
        let pairs =
            one_side.iter().flat_map(|one| other_side.iter().flat_map(move |other| [(one, other), (other, one)]));
        self.change(|machines| machines.cut = pairs.map(|(from, to)| (from.to_string(), to.to_string())).collect());
        self.history.lock().partitions.push(self.now()..STILL_CUT);
    }

    /// The others can still call these, and get their answers.
    pub(crate) fn cut_one_way(&self, callers: &[&str]) {
        self.note(format_args!("calls from {callers:?} are dropped"));
        self.change(|machines| machines.cut = callers.iter().flat_map(|name| links_from(name)).collect());
        self.history.lock().partitions.push(self.now()..STILL_CUT);
    }

    /// A firewall refuses this machine's calls for a while.
    pub(crate) fn reject(self: &Arc<Self>, name: &str, ways: Ways, time: Duration) {
        self.note(format_args!("{name} is rejected {ways:?} for {time:?}"));
        let back = links_from(name).filter(|_| ways == Ways::Both).map(|(from, to)| (to, from));
        let links: BTreeSet<_> = links_from(name).chain(back).collect();
        self.change(|machines| machines.rejected.extend(links.clone()));
        self.history.lock().partitions.push(self.now()..self.now() + time);
        let world = self.clone();
        tokio::spawn(async move {
            sleep(time).await;
            world.change(|machines| machines.rejected.retain(|link| !links.contains(link)));
        });
    }

    pub(crate) fn congest(&self) {
        self.note("congestion");
        self.change(|machines| machines.congestion = 0.02);
        self.history.lock().partitions.push(self.now()..STILL_CUT);
    }

    pub(crate) fn heal(&self) {
        self.note("the network heals");
        self.change(|machines| {
            machines.cut.clear();
            machines.rejected.clear();
            machines.cut_off.clear();
            machines.congestion = 0.0;
        });
        self.history.lock().partitions.iter_mut().for_each(|cut| cut.end = cut.end.min(self.now()));
    }

    /// Waits until every node holds this epoch, has nothing in transit and sees its peers as up, and those that were
    /// told to stop have gone.
    pub(crate) async fn settle_on(&self, epoch: u64) -> Result<(), String> {
        let deadline = self.now() + TIME_TO_SETTLE;
        loop {
            let statuses = self.processes().into_iter().map(|process| process.node.admin.status());
            let unsettled: Vec<_> = statuses
                .filter(|status| !status.settled || self.is_stopping(&status.name) || status.epoch != epoch)
                .collect();
            let sees_all = |process: &Arc<Process>| process.node.api.view().peers.values().all(Peer::is_reachable);
            if unsettled.is_empty() && self.processes().iter().all(sees_all) {
                return Ok(());
            }
            if self.now() > deadline {
                return Err(format!("the ring does not settle: {unsettled:?}"));
            }
            sleep(Duration::from_millis(50)).await;
        }
    }
}
