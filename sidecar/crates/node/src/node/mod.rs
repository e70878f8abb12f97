//! The node: it runs each command at its key's owner, and keeps its share of the ring.
//!
//! Follow a GET from [`route`] through [`read`] to [`load`]. [`crate::ring`] says why all this is safe.

mod answer;
mod ask;
mod batch;
mod bounds;
mod call;
mod chores;
mod events;
mod forward;
mod gate;
mod get_or_set;
mod give;
mod heartbeat;
mod leave;
mod load;
mod membership;
mod near;
mod overview;
mod pinned;
mod problems;
mod purge;
mod read;
mod recovery_plan;
mod removal;
mod revive;
mod rmw;
mod room;
mod route;
mod seek;
mod settings;
mod spread;
mod stand_in;
mod status;
mod streamed;
mod subscribe;
mod tenure;
mod tiers;
mod transfer;
mod update;
mod upload;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwap;
pub use events::Listener;
pub use get_or_set::LONGEST_FILL_LEASE;
pub use load::Arriving;
pub use membership::MembershipError;
use parking_lot::Mutex;
use peerfill_crds::{Membership, Settings};
use peerfill_store::clock::{Clock, Moment, Tasks};
use peerfill_store::key::Key;
use peerfill_store::slots::Slot;
use peerfill_store::{Budget, Millis, Tier, Tiers};
pub use pinned::Limited;
pub use problems::Subject;
pub use status::Totals;
pub use subscribe::Subscription;
use tokio::sync::{Notify, Semaphore};

use self::bounds::LockHorizons;
use self::call::OpenCalls;
use self::gate::Gates;
use self::load::{Refreshes, Streams};
use self::overview::LastOverview;
use self::problems::Problems;
use self::stand_in::StandIns;
use crate::events::EventLog;
use crate::groups::Groups;
use crate::metrics::Metrics;
use crate::near::{AdmissionFilter, NearCopies, Sessions};
use crate::origin::{Origin, Secrets};
use crate::peer::Network;
use crate::ring::{Geometry, Incarnation, Ownership, Ring, View};

const UPKEEP: Duration = Duration::from_millis(100);
/// Pages of slots on their way here at once, which bounds the memory and the CPU that handoff takes.
const PAGES_IN_FLIGHT: usize = 4;

/// Everything that a node is made from. A simulation gives its own clock, tasks, network and origin.
pub struct Parts {
    pub name: String,
    pub settings: Settings,
    pub secrets: Secrets,
    pub geometry: Geometry,
    pub clock: Clock,
    pub tasks: Arc<dyn Tasks>,
    pub network: Arc<dyn Network>,
    pub origin: Arc<dyn Origin>,
    pub tiers: Tiers,
    pub near_tier: Arc<dyn Tier>,
    pub metrics: Metrics,
    /// The node has no peer port, and never will.
    pub is_alone: bool,
}

pub struct Node {
    pub name: String,
    /// As they were at the start. Only the groups and the refresh pool follow later changes.
    pub settings: Settings,
    groups: ArcSwap<Groups>,
    settings_digest: Mutex<Option<String>>,
    pub problems: Problems,
    pub metrics: Metrics,
    pub budget: Budget,
    geometry: Geometry,
    clock: Clock,
    tasks: Arc<dyn Tasks>,
    network: Arc<dyn Network>,
    origin: Arc<dyn Origin>,
    tiers: Tiers,

    /// Taken before a gate, and never while one is held.
    ownership: Mutex<Ownership>,
    view: ArcSwap<View>,
    quorum_lease_until: AtomicU64,
    /// Woken after each new view.
    changed: Notify,
    /// Held while a list is taken, so that its ring is built once. It keeps the address that this node last had.
    listing: Mutex<Option<String>>,
    /// The highest peer id that has its tasks. `None` until the node is started.
    tended: Mutex<Option<u64>>,

    open_calls: OpenCalls,
    gates: Gates,
    /// The life in which each peer last claimed its slots here.
    claimants: Mutex<BTreeMap<String, Incarnation>>,
    /// Peers that do without this node's bucket.
    peers_apart: Mutex<BTreeSet<String>>,
    /// Hashes of the large values that are being copied up from the bucket.
    filling: Mutex<BTreeSet<u64>>,
    /// The last round in which the ring was asked about dormant entries.
    revived_in: AtomicU64,
    stand_ins: StandIns,
    streams: Streams,
    refreshes: Refreshes,
    sessions: Sessions,
    near_copies: NearCopies,
    sightings: AdmissionFilter,
    has_returned_loans: AtomicBool,
    bounds: Mutex<LockHorizons>,
    events: EventLog,
    listener: OnceLock<Listener>,
    last_overview: LastOverview,
    pages: Semaphore,
    latest_version: AtomicU64,
    stopping: AtomicBool,
    has_taken_over: AtomicBool,
}

impl Node {
    /// The node answers peers at once, but holds no lease and so serves nothing stored until [`Node::start`].
    pub fn new(parts: Parts, membership: Membership) -> Arc<Self> {
        let Parts {
            name,
            settings,
            secrets,
            geometry,
            clock,
            tasks,
            network,
            origin,
            tiers,
            near_tier,
            metrics,
            is_alone,
        } = parts;
        let now = clock.now();
        let incarnation = Incarnation { started_unix_micros: clock.unix_micros(Moment(0)), resets: 0 };
        let address = membership.member(&name).map(|me| me.address.clone());
        tiers.disk.iter().for_each(|disk| disk.note_membership(&membership));
        let ownership = Ownership::new(
            name.clone(),
            incarnation,
            Arc::new(Ring::new(membership, settings.copies(), geometry)),
            is_alone,
            now,
        );
        let node = Arc::new(Self {
            view: ArcSwap::from_pointee(ownership.view().clone()),
            ownership: Mutex::new(ownership),
            quorum_lease_until: AtomicU64::new(0),
            changed: Notify::new(),
            listing: Mutex::new(address),
            tended: Mutex::new(None),
            open_calls: OpenCalls::default(),
            gates: Gates::new(),
            claimants: Mutex::default(),
            peers_apart: Mutex::default(),
            filling: Mutex::default(),
            revived_in: AtomicU64::new(0),
            stand_ins: StandIns::default(),
            streams: Streams::default(),
            refreshes: Refreshes::default(),
            sessions: Sessions::default(),
            near_copies: NearCopies::new(near_tier, geometry.slots),
            sightings: AdmissionFilter::new(geometry.slots * 4),
            has_returned_loans: AtomicBool::new(false),
            bounds: Mutex::default(),
            events: EventLog::default(),
            listener: OnceLock::new(),
            last_overview: LastOverview::default(),
            pages: Semaphore::new(PAGES_IN_FLIGHT),
            latest_version: AtomicU64::new(0),
            stopping: AtomicBool::new(false),
            has_taken_over: AtomicBool::new(false),
            name,
            settings,
            groups: ArcSwap::default(),
            settings_digest: Mutex::default(),
            problems: Problems::default(),
            metrics,
            budget: tiers.budget.clone(),
            geometry,
            clock,
            tasks,
            network,
            origin,
            tiers,
        });
        node.observe_memory();
        // The first settings cannot be past the limit.
        let _ = node.take_settings(&node.settings, &secrets);
        node
    }

    pub fn start(self: &Arc<Self>) {
        *self.tended.lock() = Some(0);
        self.start_tiers();
        self.update(Ownership::handle_tick);
        self.spawn(|node| async move {
            for turn in (0..gate::GATES).cycle() {
                tokio::time::sleep(UPKEEP).await;
                node.update(Ownership::handle_tick);
                node.tidy_loans(turn);
                node.streams.tidy(node.clock.now());
                node.events.close_if_unread(node.clock.now());
                node.start_mirroring();
                while node.tiers.memory.tidy(node.clock.now()) || node.near_copies.copies.tidy(node.clock.now()) {
                    tokio::task::yield_now().await;
                }
                node.budget.ledger().remeasure();
                node.tiers.memory.shed();
                node.tiers.bucket.iter().for_each(|bucket| bucket.shed());
            }
        });
    }

    pub fn view(&self) -> Arc<View> {
        self.view.load_full()
    }

    fn spawn<F: Future<Output = ()> + Send + 'static>(self: &Arc<Self>, task: impl FnOnce(Arc<Self>) -> F) {
        self.tasks.spawn(Box::pin(task(self.clone())));
    }

    fn slot_of(&self, key: &Key<'_>) -> Slot {
        Slot::of(key.hash, self.geometry.slots)
    }

    pub fn unix_now(&self) -> Millis {
        self.unix_at(self.clock.now())
    }

    fn unix_at(&self, moment: Moment) -> Millis {
        Millis(self.clock.unix_micros(moment) / 1000)
    }

    fn has_lease_at(&self, now: Moment) -> bool {
        now.0 < self.quorum_lease_until.load(SeqCst)
    }

    fn has_lease(&self) -> bool {
        self.has_lease_at(self.clock.now())
    }

    /// Above every version that this node has seen. The wall clock keeps it above those of a process that is gone.
    fn next_version(&self) -> u64 {
        self.saw_version(self.clock.unix_micros(self.clock.now()));
        self.latest_version.fetch_add(1, SeqCst).wrapping_add(1)
    }

    fn saw_version(&self, version: u64) {
        self.latest_version.fetch_max(version.min(u64::MAX / 2), SeqCst);
    }
}
