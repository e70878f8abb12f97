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
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::bugs::{Bug, SurvivesResets};
use crate::network::Wire;
use crate::objects::SharedBucket;
use crate::shortage;
use crate::world::{CLIENT, Workload, World};

/// Few slots, so that keys share them and rings build quickly.
const GEOMETRY: Geometry = Geometry { slots: 32, points_per_member: 16 };

pub struct Process {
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
pub struct Scheduler {
    tasks: Mutex<JoinSet<()>>,
    /// While frozen, the tasks to wake at the thaw.
    frozen: Arc<Mutex<Option<Vec<Waker>>>>,
    pub ended: CancellationToken,
}

impl Tasks for Scheduler {
    fn spawn(&self, mut task: BoxFuture<'static, ()>) {
        let (frozen, ended, mut tasks) = (self.frozen.clone(), self.ended.clone(), self.tasks.lock());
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
    pub fn freeze(&self) {
        self.frozen.lock().get_or_insert_default();
    }

    pub fn thaw(&self) {
        self.frozen.lock().take().into_iter().flatten().for_each(Waker::wake);
    }

    pub fn is_frozen(&self) -> bool {
        self.frozen.lock().is_some()
    }

    pub fn end(&self) {
        self.ended.cancel();
        drop(std::mem::take(&mut *self.tasks.lock()));
    }
}

impl Process {
    pub fn start(world: &Arc<World>, name: &str, membership: Membership) -> Self {
        let ledger =
            Ledger::exact(if world.workload == Workload::ShortOfMemory { shortage::CAPACITY } else { 1 << 30 });
        let (memory, near_tier) =
            MemoryTier::new(ledger.clone(), Eviction::S3Fifo, GEOMETRY.slots, 0).with_near_tier(0);
        let (scheduler, made) = (Arc::new(Scheduler::default()), Arc::new(OnceLock::<Weak<Node>>::new()));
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
            settings: world.settings.clone(),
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
        let (apps, peers, told_to_stop) = Default::default();
        Self { node, tiers, clock, scheduler, apps, peers, told_to_stop }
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
    let (settings, slot_count) = (&world.settings, GEOMETRY.slots);
    let mut disk = None;
    if settings.disk.is_some() && name != CLIENT {
        let platter = world.disk_of(name);
        // A node whose disk fails as it starts does not start.
        let failure = std::mem::take(&mut platter.0.lock().failure);
        let (volume, budget, metrics) = (Arc::new(platter.clone()), budget.clone(), metrics.store.disk.clone());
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
        platter.0.lock().failure = failure;
    }
    let bucket = settings.object_store.clone().map(|store| {
        let (objects, budget, metrics) =
            (Arc::new(SharedBucket(world.clone())), budget.clone(), metrics.store.bucket.clone());
        let (memory, writer) = (settings.memory(), world.number(0..u64::MAX));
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
