//! A simulated process: a real node whose tasks can be frozen or killed.

use std::sync::{Arc, OnceLock, Weak};
use std::task::{Poll, Waker};

use futures_util::future::{BoxFuture, poll_fn};
use parking_lot::Mutex;
use peerfill_crds::{Eviction, Membership};
use peerfill_node::metrics::Metrics;
use peerfill_node::ring::Geometry;
use peerfill_node::{Drain, Node, Parts};
use peerfill_store::bucket::{Bucket, BucketParts};
use peerfill_store::clock::{Clock, Tasks};
use peerfill_store::disk::{Disk, DiskParts};
use peerfill_store::{Budget, Ledger, MemoryTier, Store, Tier};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::bugs::{Bug, SurvivesResets};
use crate::network::Wire;
use crate::objects::SharedBucket;
use crate::shortage;
use crate::world::{CLIENT, Workload, World};

/// Few slots, so that keys share them and rings build quickly.
const GEOMETRY: Geometry = Geometry { slots: 32, points_per_member: 16 };

pub(crate) struct Process {
    pub node: Arc<Node>,
    pub tiers: Store,
    pub clock: Clock,
    pub scheduler: Arc<Scheduler>,
    /// The requests of callers and those of peers, which a graceful stop waits for.
    pub apps: Drain,
    pub peers: Drain,
    pub told_to_stop: CancellationToken,
}

#[derive(Default)]
pub(crate) struct Scheduler {
    tasks: Mutex<JoinSet<()>>,
    /// While frozen, the tasks to wake at the thaw.
    frozen: Arc<Mutex<Option<Vec<Waker>>>>,
    pub ended: CancellationToken,
}

impl Tasks for Scheduler {
    fn spawn(&self, mut task: BoxFuture<'static, ()>) {
        let frozen = self.frozen.clone();
        let ended = self.ended.clone();
        let mut tasks = self.tasks.lock();
        while tasks.try_join_next().map(|joined| joined.expect("a node's task panicked")).is_some() {}
        tasks.spawn(poll_fn(move |context| {
            if ended.is_cancelled() {
                return Poll::Ready(());
            }
            if let Some(waiting) = &mut *frozen.lock() {
                waiting.push(context.waker().clone());
                return Poll::Pending;
            }
            task.as_mut().poll(context)
        }));
    }
}

impl Scheduler {
    pub(crate) fn freeze(&self) {
        self.frozen.lock().get_or_insert_default();
    }

    pub(crate) fn thaw(&self) {
        self.frozen.lock().take().into_iter().flatten().for_each(Waker::wake);
    }

    pub(crate) fn is_frozen(&self) -> bool {
        self.frozen.lock().is_some()
    }

    pub(crate) fn end(&self) {
        self.ended.cancel();
        drop(std::mem::take(&mut *self.tasks.lock()));
    }
}

impl Process {
    pub(crate) fn start(world: &Arc<World>, name: &str, membership: Membership) -> Self {
        let ledger =
            Ledger::exact(if world.workload == Workload::ShortOfMemory { shortage::CAPACITY } else { 1 << 30 });
        let (memory, near_tier) =
            MemoryTier::new(ledger.clone(), Eviction::S3Fifo, GEOMETRY.slots, 0).with_near_tier(0);
        let scheduler = Arc::new(Scheduler::default());
        let made = Arc::new(OnceLock::<Weak<Node>>::new());
        let tier: Arc<dyn Tier> = match world.bug {
            Some(Bug::DataSurvivesAReset) => {
                let made = made.clone();
                let is_resetting = move || {
                    made.get()
                        .and_then(Weak::upgrade)
                        .is_some_and(|node| node.api.view().incarnation.resets > 0 && !node.api.view().round_is_over)
                };
                Arc::new(SurvivesResets { tier: memory.clone(), is_resetting: Box::new(is_resetting) })
            }
            _ => memory.clone(),
        };
        let clock = Clock::starting_at(world.wall_clock_of(name));
        let metrics = Metrics::new(&memory);
        let budget = Budget::new(ledger, tier.clone());
        let (disk, bucket) = open_lower(&budget, world, name, &membership, clock, &metrics);
        let tiers = Store::new(tier, disk, bucket, budget.clone());
        let parts = Parts {
            name: name.to_owned(),
            settings: world.settings_of(name),
            secrets: Default::default(),
            geometry: GEOMETRY,
            clock,
            tasks: scheduler.clone(),
            network: Arc::new(Wire { world: world.clone(), from: name.to_owned(), budget }),
            origin: world.clone(),
            tiers: tiers.clone(),
            metrics,
            near_tier,
            is_alone: false,
        };
        let node = Arc::new(Node::new(parts, membership));
        made.get_or_init(|| Arc::downgrade(&node));
        node.start();
        scheduler.spawn(Box::pin(trace_resets(world.clone(), node.clone())));
        Self {
            node,
            tiers,
            clock,
            scheduler,
            apps: Drain::default(),
            peers: Drain::default(),
            told_to_stop: CancellationToken::new(),
        }
    }

    /// Starts a caller's request, which freezes or dies with this process. The future returns `None` if it dies.
    pub(crate) fn run<T, F>(&self, request: F) -> impl Future<Output = Option<T>> + use<T, F>
    where
        T: Send + 'static,
        F: Future<Output = T> + Send + 'static,
    {
        let (done, outcome) = oneshot::channel();
        self.scheduler.spawn(Box::pin(self.apps.track(async move { drop(done.send(request.await)) })));
        async move { outcome.await.ok() }
    }
}

fn open_lower(
    budget: &Budget,
    world: &Arc<World>,
    name: &str,
    membership: &Membership,
    clock: Clock,
    metrics: &Metrics,
) -> (Option<Arc<Disk>>, Option<Arc<Bucket>>) {
    let mut disk = None;
    let settings = &world.settings;
    let slot_count = GEOMETRY.slots;
    if settings.disk.is_some() && name != CLIENT {
        let device = world.disk_of(name);
        // A node whose disk fails as it starts does not start.
        let failure = std::mem::take(&mut device.0.lock().failure);
        let volume = Arc::new(device.clone());
        let budget = budget.clone();
        let metrics = metrics.store.disk.clone();
        let fresh_id = world.number(0..u64::MAX);
        let parts = DiskParts {
            volume,
            settings,
            name,
            membership,
            is_alone: false,
            slot_count,
            clock,
            budget,
            metrics,
            fresh_id,
        };
        disk = Some(Disk::open(parts).unwrap());
        device.0.lock().failure = failure;
    }
    let bucket = settings.object_store.clone().map(|store| {
        let objects = Arc::new(SharedBucket(world.clone()));
        let budget = budget.clone();
        let metrics = metrics.store.bucket.clone();
        let memory = settings.memory();
        let writer = world.number(0..u64::MAX);
        Bucket::new(BucketParts { objects, settings: store, memory, slot_count, clock, budget, metrics, writer })
    });
    (disk, bucket)
}

async fn trace_resets(world: Arc<World>, node: Arc<Node>) {
    loop {
        let incarnation = node.api.view().incarnation;
        node.admin.until(|view| view.incarnation != incarnation).await;
        world.note(format_args!("{} drops all that it holds", node.api.name()));
    }
}
