//! One task a ring: keeps a probe on each pod, stores each new membership, and only then lets the probes push it.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use peerfill_crds::{Membership, PEER_PORT};
use tokio::sync::{Notify, Semaphore, mpsc, watch};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep};

use super::decide::next_membership;
use super::history::History;
use super::observation::{Contact, Observation};
use super::peer::PeerClient;
use super::probe::{Probe, Probed, Target};
use super::report::Report;
use super::store::MembershipStore;
use crate::cluster::ClusterId;
use crate::leader::Leadership;
use crate::loss::MemberEvent;
use crate::metrics::Metrics;
use crate::pods::{MemberPod, Pods};
use crate::problem::Problem;
use crate::zones::Zones;

/// Pods that are deleted together are reported one by one. Waiting this long makes them one epoch, or none.
const DEBOUNCE: Duration = Duration::from_millis(100);
const MAX_DEBOUNCES: usize = 10;
/// The longest pause between rounds, and so between tries to store a membership.
const TICK: Duration = Duration::from_secs(1);
/// A pod that is deleted by force runs on after its object has gone, and needs the membership that drops it to hand
/// over.
const LINGER: Duration = Duration::from_secs(10);
/// How many losses and returns may wait for a reconcile. Further ones get no Event.
const MAX_EVENTS: usize = 32;

/// What the publishers of all rings share.
#[derive(Clone)]
pub(crate) struct PublisherEnv {
    pub leadership: Leadership,
    pub zones: Zones,
    pub metrics: Arc<Metrics>,
    /// Bounds the reads and writes of stored memberships, which never wait for a reconcile. A new leader reads them
    /// all.
    pub store_permits: Arc<Semaphore>,
    /// Takes the name of a ring whose report has changed.
    pub reported: mpsc::Sender<ClusterId>,
}

/// What the reconciler knows and the publisher needs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Intent {
    /// The whole ring is to stop, so its membership stays as it is.
    pub stopping: bool,
    /// When this changes, the stored membership is checked.
    pub config_map_version: Option<String>,
}

/// Publishes until it is dropped.
pub(crate) struct Publisher {
    intent: watch::Sender<Intent>,
    report: watch::Receiver<Option<Report>>,
    events: mpsc::Receiver<MemberEvent>,
    task: AbortHandle,
}

impl Publisher {
    pub(crate) fn start(
        id: ClusterId,
        store: MembershipStore,
        peers: PeerClient,
        pods: watch::Receiver<Pods>,
        env: PublisherEnv,
    ) -> Self {
        let (intent, intents) = watch::channel(Intent::default());
        let (reports, report) = watch::channel(None);
        let (announcements, events) = mpsc::channel(MAX_EVENTS);
        let task = Task {
            membership: watch::Sender::new(Arc::new(store.empty_membership())),
            in_sync: false,
            problem: None,
            probes: HashMap::new(),
            findings_changed: Arc::default(),
            history: History::default(),
            announcements,
            id,
            store,
            peers,
            env,
            pods,
            intents,
            reports,
        };
        Self { intent, report, events, task: tokio::spawn(task.run()).abort_handle() }
    }

    pub(crate) fn update_intent(&self, change: impl FnOnce(&mut Intent)) {
        self.intent.send_if_modified(|intent| {
            let before = intent.clone();
            change(intent);
            *intent != before
        });
    }

    /// None on a standby, and until each pod has been tried, so that a new leader does not call a sound ring unready.
    pub(crate) fn report(&self) -> Option<Report> {
        self.report.borrow().clone()
    }

    /// The losses and returns since the last call.
    pub(crate) fn take_events(&mut self) -> Vec<MemberEvent> {
        std::iter::from_fn(|| self.events.try_recv().ok()).collect()
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        self.task.abort();
    }
}

struct Task {
    id: ClusterId,
    store: MembershipStore,
    peers: PeerClient,
    env: PublisherEnv,
    pods: watch::Receiver<Pods>,
    intents: watch::Receiver<Intent>,
    reports: watch::Sender<Option<Report>>,
    /// The newest membership, which the probes push. A membership gets here only once it is stored.
    membership: watch::Sender<Arc<Membership>>,
    /// The ConfigMap is believed to hold `membership`.
    in_sync: bool,
    /// Why the last round could not publish.
    problem: Option<Problem>,
    /// By the pod's uid and address, with the time at which the pod was last in the API.
    probes: HashMap<(String, IpAddr), (Probe, Instant)>,
    findings_changed: Arc<Notify>,
    history: History,
    announcements: mpsc::Sender<MemberEvent>,
}

impl Task {
    async fn run(mut self) {
        let mut leadership = self.env.leadership.clone();
        loop {
            self.update_probes();
            self.update_history();
            if !leadership.is_ours() {
                self.stand_by();
            } else if !Box::pin(self.lead()).await {
                sleep(DEBOUNCE).await;
                continue;
            }
            tokio::select! {
                Ok(()) = self.pods.changed() => {}
                Ok(()) = self.intents.changed() => self.in_sync = false,
                () = self.findings_changed.notified() => {}
                () = leadership.changed() => self.in_sync = false,
                () = sleep(TICK) => {}
            }
        }
    }

    /// False if another writer came first.
    async fn lead(&mut self) -> bool {
        match self.publish().await {
            Ok(()) => self.problem = None,
            Err(Problem::Overtaken { .. }) => return false,
            Err(new) if self.problem.as_ref() == Some(&new) => {}
            Err(new) => {
                // Until the reconciler has seen the ConfigMap, its absence is no news.
                if self.intents.borrow().config_map_version.is_some() {
                    tracing::warn!(cluster = %self.id, "{new}");
                    self.problem = Some(new);
                }
            }
        }
        self.update_history();
        self.report().await;
        true
    }

    /// The probes go on, so that a member which dies with the leader is overdue by the time that this replica leads.
    fn stand_by(&mut self) {
        self.in_sync = false;
        self.reports.send_replace(None);
        let epoch = self.membership.borrow().epoch;
        if let Some(newer) = newest_held(&self.observations(), epoch) {
            self.membership.send_replace(newer.clone());
        }
    }

    fn update_probes(&mut self) {
        let now = Instant::now();
        for pod in self.pods.borrow_and_update().values() {
            let Some(ip) = pod.ip else { continue };
            let (_, last_seen) = self.probes.entry((pod.uid.clone(), ip)).or_insert_with(|| {
                let target = Target {
                    client: self.peers.clone(),
                    cluster: self.id.to_string(),
                    name: pod.name.clone(),
                    address: SocketAddr::new(ip, PEER_PORT),
                };
                (Probe::start(target, self.membership.subscribe(), self.findings_changed.clone()), now)
            });
            *last_seen = now;
        }
        self.probes.retain(|_, (probe, last_seen)| {
            let answers = matches!(probe.findings().contact, Contact::Answering(_));
            *last_seen == now || (answers && now - *last_seen < LINGER)
        });
    }

    fn update_history(&mut self) {
        let membership = self.membership.borrow().clone();
        let pods = self.observations();
        for event in self.history.update(&membership, &pods, self.env.leadership.is_ours(), Instant::now()) {
            match &event {
                MemberEvent::Lost { name, cause } => {
                    tracing::warn!(cluster = %self.id, pod = name, cause = cause.label(), "a member was lost");
                    self.env.metrics.count_loss(&self.id, *cause);
                }
                MemberEvent::Returned { name } => {
                    tracing::info!(cluster = %self.id, pod = name, "a member returned");
                    self.env.metrics.count_return(&self.id);
                }
            }
            let _ = self.announcements.try_send(event);
        }
    }

    fn observations(&self) -> Vec<Observation> {
        let now = Instant::now();
        let observation = |pod: &MemberPod| {
            let probe = pod.ip.and_then(|ip| self.probes.get(&(pod.uid.clone(), ip)));
            let Probed { contact, confirmed } = probe.map(|(probe, _)| probe.findings()).unwrap_or_default();
            let zone = pod.node.as_ref().and_then(|node| self.env.zones.of(node));
            let seen = Observation { pod: pod.clone(), zone, contact, confirmed, ..Observation::default() };
            self.history.complete(seen, now)
        };
        self.pods.borrow().values().map(observation).collect()
    }

    /// The membership that should follow `last`, if any.
    fn successor(&self, last: &Membership) -> Option<Membership> {
        let pods = self.observations();
        // The members know better when the ConfigMap was lost, or restored from a backup.
        if let Some(newer) = newest_held(&pods, last.epoch) {
            return Some(Membership::clone(newer));
        }
        let unix_millis = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as u64);
        next_membership(&self.id, last, &pods, unix_millis).filter(|_| !self.intents.borrow().stopping)
    }

    /// Waits a moment, and longer while further pods are being deleted.
    async fn debounce(&self) {
        let staying = || self.pods.borrow().values().filter(|pod| !pod.deleting).count();
        for _ in 0..MAX_DEBOUNCES {
            let before = staying();
            sleep(DEBOUNCE).await;
            if staying() >= before {
                break;
            }
        }
    }

    async fn publish(&mut self) -> Result<(), Problem> {
        let mut last = self.membership.borrow().clone();
        if self.in_sync {
            if self.successor(&last).is_none() {
                return Ok(());
            }
            self.debounce().await;
            self.update_history();
        }
        // A write that fails may still have landed, so the next round reads again.
        self.in_sync = false;
        let _permit = self.env.store_permits.acquire().await;
        let stored = self.store.read().await?;
        if let Some(newer) = stored.membership.as_ref().filter(|stored| stored.epoch > last.epoch) {
            last = Arc::new(newer.clone());
        }
        let next = self.successor(&last).map_or(last, Arc::new);
        if stored.membership.as_ref() != Some(&next) {
            self.store.replace(stored, &next).await?;
            self.env.metrics.memberships_stored.inc();
        }
        self.in_sync = true;
        if next != *self.membership.borrow() {
            let members: Vec<_> = next.members.iter().map(|member| &member.name).collect();
            tracing::info!(cluster = %self.id, epoch = next.epoch, ?members, "publishing");
            self.membership.send_replace(next);
            // One membership can make room for the next.
            self.findings_changed.notify_one();
        }
        Ok(())
    }

    async fn report(&self) {
        let report = Report {
            membership: self.membership.borrow().clone(),
            pods: self.observations(),
            problem: self.problem.clone(),
        };
        let untried = report.pods.iter().any(|seen| seen.pod.ip.is_some() && seen.contact == Contact::Untried);
        if untried && self.reports.borrow().is_none() {
            return;
        }
        if self.reports.send_replace(Some(report.clone())) != Some(report) {
            // This fails only when the operator is stopping.
            let _ = self.env.reported.send(self.id.clone()).await;
        }
    }
}

/// The newest membership after `epoch` that a serving pod holds.
fn newest_held(pods: &[Observation], epoch: u64) -> Option<&Arc<Membership>> {
    let held = pods.iter().filter(|seen| seen.serving()).filter_map(|seen| seen.confirmed.as_ref());
    held.filter(|held| held.epoch > epoch).max_by_key(|held| held.epoch)
}
