//! Putting a node together from its components, starting it and stopping it.

use std::sync::Arc;

use parking_lot::Mutex;
use peerfill_crds::{Membership, Settings};
use peerfill_store::clock::{Clock, Moment, Tasks};
use peerfill_store::{Store, Tier};
use tokio::time::{Instant, timeout_at};

use crate::admin::Admin;
use crate::api::{Api, Services};
use crate::base::Base;
use crate::cluster::Cluster;
use crate::drain::Drain;
use crate::driver::{GroupChanges, Heartbeats, InvalidationSender, Leave, PeerTasks, Upkeep};
use crate::env::Env;
use crate::event_bus::EventBus;
use crate::failover::Failover;
use crate::fallback::Fallback;
use crate::former_owners::FormerOwners;
use crate::handoff::{HandoffSource, HandoffTasks, Verifier};
use crate::invalidation_queue::InvalidationQueue;
use crate::loader::{LoadWriter, Loader, Refresher};
use crate::local_store::LocalStore;
use crate::lock_expiry::LockExpiry;
use crate::metrics::Metrics;
use crate::near_cache::NearCache;
use crate::near_grants::NearGrants;
use crate::origin::{Origin, Secrets};
use crate::owner::{KeyReader, KeyWriter, Owner, Purger};
use crate::peer::Network;
use crate::peer_service::{KeyServices, PeerService, RingServices};
use crate::replication::{Receiver, Replica, Replicator};
use crate::ring::{Geometry, Incarnation, Ownership, Ring};
use crate::routing::{Batches, ReadForwarder, Router, Scatter, Subscriptions, WriteForwarder};
use crate::rpc::Rpc;
use crate::status::{Status, Survey};
use crate::streams::Streams;

/// Everything that a node is made from. The simulation brings its own clock, tasks, network and origin.
pub struct Parts {
    pub name: String,
    pub settings: Settings,
    pub secrets: Secrets,
    pub geometry: Geometry,
    pub clock: Clock,
    pub tasks: Arc<dyn Tasks>,
    pub network: Arc<dyn Network>,
    pub origin: Arc<dyn Origin>,
    pub tiers: Store,
    pub near_tier: Arc<dyn Tier>,
    pub metrics: Metrics,
    /// The node has no peer port, and never will.
    pub is_alone: bool,
}

/// A node has three handles: one for fronts, one for peers, and one for whoever runs it.
pub struct Node {
    pub api: Api,
    pub peer_service: Arc<PeerService>,
    pub admin: Admin,
    env: Arc<Env>,
    store: Arc<LocalStore>,
    invalidations: Arc<InvalidationQueue>,
    near_cache: Arc<NearCache>,
    leave: Arc<Leave>,
    /// `None` once they have been started.
    background: Mutex<Option<Background>>,
}

struct Background {
    verifier: Verifier,
    peer_tasks: PeerTasks,
    upkeep: Upkeep,
    sender: InvalidationSender,
}

impl Node {
    /// The node answers peers at once, but holds no quorum lease, and so serves nothing stored, until [`Node::start`].
    ///
    /// The components are made from the bottom up, and each is handed only those that were made before it.
    pub fn new(parts: Parts, membership: Membership) -> Self {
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
        let incarnation = Incarnation { started_unix_micros: clock.steady_micros(Moment(0)), resets: 0 };
        let ring = Arc::new(Ring::new(membership, settings.copies(), geometry));
        let ownership = Ownership::new(name.clone(), incarnation, ring, is_alone, clock.now());
        let env = Env::new(name, settings, geometry, clock, tasks, metrics, tiers.budget().clone());
        let base = Base::new(env, ownership.view().clone(), tiers);

        // What this node holds.
        let events = Arc::new(EventBus::new(&base.env, &base.view));
        base.store.observe_memory(events.memory_observer());
        let invalidations = Arc::new(InvalidationQueue::new(&base.env));
        let failover = Arc::new(Failover::new(&base));
        let grants = Arc::new(NearGrants::new(&base));
        let cluster = Arc::new(Cluster::new(&base, &grants, &network, ownership));

        // What it exchanges with peers.
        let rpc = Arc::new(Rpc::new(&base, &cluster, &network));
        let streams = Arc::new(Streams::new(&base, &rpc));
        let lock_expiry = Arc::new(LockExpiry::new(&base, &failover, &rpc));
        let near_cache = Arc::new(NearCache::new(&base, &rpc, near_tier));
        let replicator = Arc::new(Replicator::new(&base, &failover, &cluster, &rpc));
        let receiver = Arc::new(Receiver::new(&base, &rpc, &streams));
        let replica = Arc::new(Replica::new(&base, &cluster, &rpc, &receiver));

        // Where a miss goes.
        let loader = Arc::new(Loader::new(&base, origin, LoadWriter::new(&base, &events, &grants, &replicator)));
        let refresher = Arc::new(Refresher::new(&base, &loader));
        let former_owners = Arc::new(FormerOwners::new(&base, &rpc, &streams, &receiver, &refresher));
        let fallback = Arc::new(Fallback::new(&base, &streams, &loader, &former_owners));

        // The owner's work, and handoff.
        let reader = Arc::new(KeyReader::new(&base, &streams, &loader, &refresher, &former_owners, &fallback));
        let writer = KeyWriter::new(&base, &failover, &events, &grants, &lock_expiry, &replicator, &former_owners);
        let owner = Arc::new(Owner::new(&base, &grants, &streams, &reader, writer));
        let purger = Arc::new(Purger::new(&base, &events, &grants, &rpc, &fallback));
        let source = HandoffSource::new(&base, &grants, &cluster, &streams, &replica, &fallback);
        let handoff = Arc::new(HandoffTasks::new(&base, &events, &grants, &cluster, &rpc, &lock_expiry, &receiver));

        // Routing, status and the driver.
        let reads = Arc::new(ReadForwarder::new(&base, &rpc, &near_cache, &fallback));
        let writes = Arc::new(WriteForwarder::new(&base, &failover, &rpc, &streams));
        let router =
            Arc::new(Router::new(&base, &failover, &invalidations, &near_cache, &reader, &owner, (&reads, &writes)));
        let scatter = Arc::new(Scatter::new(&base, &failover, &invalidations, &rpc, &fallback, &purger));
        let status = Arc::new(Status::new(&base, &grants, &cluster, &invalidations));
        let survey = Arc::new(Survey::new(&base, &cluster, &rpc, &status));
        let heartbeats = Arc::new(Heartbeats::new(&base, &cluster, &rpc, &lock_expiry, &fallback));
        let groups = Arc::new(GroupChanges::new(&base, &grants, &refresher, &fallback, &purger, &survey));
        // The first settings cannot be past the limit.
        let _ = groups.declare(&base.env.settings, &secrets);

        let api = Api::new(Services {
            env: base.env.clone(),
            view: base.view.clone(),
            store: base.store.clone(),
            streams: streams.clone(),
            batches: Arc::new(Batches::new(&base, &router, &writes)),
            scatter: scatter.clone(),
            subscriptions: Subscriptions::new(&base, &events, &rpc),
            status: status.clone(),
            loader,
            forwarder: writes,
            router: router.clone(),
            survey,
        });
        let peer_service = Arc::new(PeerService {
            env: base.env.clone(),
            view: base.view.clone(),
            cluster: cluster.clone(),
            status: status.clone(),
            keys: KeyServices {
                events: events.clone(),
                grants: grants.clone(),
                streams: streams.clone(),
                fallback,
                owner,
                purger,
            },
            ring: RingServices { lock_expiry, replica, source, heartbeats: heartbeats.clone() },
        });
        let admin = Admin {
            view: base.view.clone(),
            events: events.clone(),
            cluster: cluster.clone(),
            status: status.clone(),
            groups,
        };
        let leave = Arc::new(Leave::new(&base, &cluster, &rpc, &streams, &heartbeats));
        let background = Mutex::new(Some(Background {
            verifier: Verifier::new(&base, &cluster, &rpc),
            peer_tasks: PeerTasks { env: base.env.clone(), view: base.view.clone(), heartbeats, handoff, status },
            sender: InvalidationSender {
                env: base.env.clone(),
                view: base.view.clone(),
                queue: invalidations.clone(),
                router,
                scatter,
            },
            upkeep: Upkeep {
                clock,
                store: base.store.clone(),
                events,
                grants,
                cluster,
                streams,
                near_cache: near_cache.clone(),
            },
        }));
        Self {
            api,
            peer_service,
            admin,
            env: base.env,
            store: base.store,
            invalidations,
            near_cache,
            leave,
            background,
        }
    }

    /// Only the first call counts.
    pub fn start(&self) {
        let Some(Background { verifier, peer_tasks, upkeep, sender }) = self.background.lock().take() else { return };
        self.admin.status.note_started();
        self.store.start_disk();
        if self.store.recovery().is_some() {
            let groups = self.admin.groups.clone();
            self.env.spawn(async move {
                groups.drop_undeclared_from_disk().await;
                verifier.run().await;
            });
        }
        self.store.start_bucket();
        self.admin.cluster.update(Ownership::handle_tick);
        self.env.spawn(peer_tasks.run());
        self.env.spawn(upkeep.run());
        self.env.spawn(sender.run());
    }

    /// Hands off its slots, finishes its requests and delivers its queued invalidations, within the grace period. `apps` is
    /// of every port that apps use.
    pub async fn stop(&self, apps: &Drain, peers: &Drain) {
        let grace = self.env.settings.shutdown_grace();
        let deadline = Instant::now() + grace - grace / 20;
        let stop = async {
            let _ = timeout_at(deadline - grace / 10, self.leave.run()).await;
            apps.finish().await;
            let _ = timeout_at(deadline - grace / 20, self.invalidations.until_empty()).await;
            self.near_cache.close().await;
            self.store.flush_bucket().await;
            // Last, since peers take a closed port to mean that this node serves nothing any more.
            peers.finish().await;
            tokio::join!(biased; self.close_disk(), peers.end_links());
        };
        if timeout_at(deadline, stop).await.is_err() {
            tracing::warn!("the grace period ended with requests in progress");
        }
        self.invalidations.give_up();
    }

    /// The last step of [`Node::stop`]: it syncs the disk, so that the next start is quick and a power cut undoes nothing.
    pub async fn close_disk(&self) {
        self.store.close_disk().await;
    }
}
