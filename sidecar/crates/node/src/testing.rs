//! What the components' unit tests stand on: the node `a` with a memory tier, a view that the test sets, and a scripted
//! network and origin. Nothing runs in the background, and a component is built only when a test asks for it.

use std::any::Any;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, StatusCode};
use parking_lot::Mutex;
use peerfill_crds::document::Document;
use peerfill_crds::{Eviction, Member, Membership, Settings};
use peerfill_store::clock::{Clock, Moment, TokioTasks};
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use peerfill_store::slots::{Slot, SlotSet};
use peerfill_store::{Admission, Budget, Entry, Field, Ledger, MemoryTier, PutReason, Record, RecordHead, Store, Tier};
use tokio::time::sleep;

use crate::base::Base;
use crate::caching::Miss;
use crate::cluster::Cluster;
use crate::command::{Condition, Found, KeyCommand, Outcome, Read, Reply};
use crate::env::Env;
use crate::event_bus::EventBus;
use crate::failover::Failover;
use crate::fallback::Fallback;
use crate::flight::Flight;
use crate::former_owners::FormerOwners;
use crate::invalidation_queue::InvalidationQueue;
use crate::loader::{LoadWriter, Loader, Refresher};
use crate::lock_expiry::LockExpiry;
use crate::metrics::Metrics;
use crate::near_cache::NearCache;
use crate::near_grants::NearGrants;
use crate::origin::{Load, Loaded, Loading, Origin, OriginRequest, Secrets, Upstream};
use crate::owner::{KeyReader, KeyWriter, Owner};
use crate::peer::{Answer, CallError, Envelope, Network, Request, Response};
use crate::replication::{Receiver, Replica, Replicator};
use crate::ring::{Ack, Geometry, Health, Hello, Incarnation, Ownership, Ring, View};
use crate::routing::{ReadForwarder, WriteForwarder};
use crate::rpc::Rpc;
use crate::streams::Streams;

const GEOMETRY: Geometry = Geometry { slots: 32, points_per_member: 16 };
const START_UNIX_MICROS: u64 = 1_700_000_000_000_000;
const GROUPS: &str = "
groups:
  - {name: near, mode: near}
  - {name: partitioned, mode: partitioned}
  - {name: expiring, ttl: 10s}
  - name: loaded
    origin: 'http://origin.invalid/{key}'
    ttl: 10s
    ttlJitter: 0
    staleWhileRevalidate: 10s
    staleIfError: 60s
    maxLoads: 1
";

/// How long a call to a peer takes, and a load.
pub(crate) const CALL_TIME: Duration = Duration::from_millis(10);
pub(crate) const LOAD_TIME: Duration = Duration::from_millis(100);
pub(crate) const SECOND: Duration = Duration::from_secs(1);
/// Of every node, this one too.
pub(crate) const INCARNATION: Incarnation = Incarnation { started_unix_micros: START_UNIX_MICROS, resets: 0 };

pub(crate) struct Fixture {
    pub(crate) base: Base,
    pub(crate) network: Arc<ScriptedNetwork>,
    pub(crate) origin: Arc<ScriptedOrigin>,
    near_tier: Arc<dyn Tier>,
    /// Until the cluster is built.
    ownership: Mutex<Option<Ownership>>,
    components: Mutex<Vec<Arc<dyn Any + Send + Sync>>>,
}

impl Fixture {
    /// A settled ring of these members. The quorum lease lasts for ever, unless the cluster is updated.
    pub(crate) fn new(members: &[&str]) -> Self {
        Self::with_settings(members, "")
    }

    pub(crate) fn with_settings(members: &[&str], yaml: &str) -> Self {
        let settings = Settings::parse(format!("{yaml}{GROUPS}").as_bytes()).unwrap();
        let ownership = settled(Ring::new(membership(1, members), settings.copies(), GEOMETRY));
        let ledger = Ledger::exact(64 << 20);
        let (memory, near_tier) =
            MemoryTier::new(ledger.clone(), Eviction::S3Fifo, GEOMETRY.slots, 0).with_near_tier(0);
        let metrics = Metrics::new(&memory);
        let budget = Budget::new(ledger, memory.clone());
        let clock = Clock::starting_at(START_UNIX_MICROS);
        let env = Env::new("a".to_owned(), settings, GEOMETRY, clock, Arc::new(TokioTasks), metrics, budget.clone());
        let groups = env.groups().changed_to(&env.settings, &Secrets::default(), Default::default());
        env.metrics.track(&groups);
        env.set_groups(groups);
        let base = Base::new(env, ownership.view().clone(), Store::new(memory, None, None, budget));
        base.view.set_quorum_lease(Moment::NEVER);
        Self {
            base,
            network: Arc::default(),
            origin: Arc::default(),
            near_tier,
            ownership: Mutex::new(Some(ownership)),
            components: Mutex::default(),
        }
    }

    pub(crate) fn now(&self) -> Moment {
        self.base.env.now()
    }

    // The ring.

    pub(crate) fn view(&self) -> Arc<View> {
        self.base.view.get()
    }

    pub(crate) fn change_view(&self, change: impl FnOnce(&mut View)) {
        let mut view = View::clone(&self.view());
        change(&mut view);
        self.base.view.publish(Arc::new(view));
        self.base.view.notify_waiters();
    }

    pub(crate) fn set_health(&self, peer: &str, health: Health) {
        self.change_view(|view| view.peers.get_mut(peer).unwrap().set_health(health, self.now()));
    }

    /// The peer has entries of the key's slot that have yet to come here.
    pub(crate) fn add_former_owner(&self, peer: &str, key: &Key<'_>) {
        self.change_view(|view| view.peers.get_mut(peer).unwrap().to_pull = self.slots(key));
    }

    pub(crate) fn end_quorum_lease(&self) {
        self.base.view.set_quorum_lease(Moment(0));
    }

    /// The peer answers a heartbeat with the news that it has voted this node out.
    pub(crate) fn hear_of_being_voted_out(&self, peer: &str) {
        let ack = Ack { voted_out: Some(Duration::ZERO), ..ack() };
        self.cluster().update(|ownership, now| ownership.handle_ack(peer, &ack, true, now, now));
    }

    // Keys, and what the node has of them.

    /// Keys of the group that this member owns.
    pub(crate) fn keys(&self, group: &str, owner: &str) -> impl Iterator<Item = Key<'static>> {
        let view = self.view();
        let named = move |number| self.base.env.groups().named_key(group, format!("k{number}").into_bytes()).unwrap();
        (0..1000).map(named).filter(move |key| view.ring.owner(self.slot(key)) == Some(owner))
    }

    pub(crate) fn key(&self, group: &str, owner: &str) -> Key<'static> {
        self.keys(group, owner).next().unwrap()
    }

    pub(crate) fn slot(&self, key: &Key<'_>) -> Slot {
        self.base.env.slot_of(key)
    }

    pub(crate) fn slots(&self, key: &Key<'_>) -> SlotSet {
        [self.slot(key)].into_iter().collect()
    }

    pub(crate) fn store(&self, key: &Key<'_>, value: &str, version: u64) {
        self.store_record(key, record(key, value), version);
    }

    pub(crate) fn store_record(&self, key: &Key<'_>, record: Record, version: u64) {
        let entry = Entry { record, version, expires: Moment::NEVER };
        let shard = self.base.shards.lock(self.slot(key));
        self.base.store.put(&shard, key, &entry, Admission::Wanted, PutReason::Write).unwrap();
    }

    pub(crate) fn stored(&self, key: &Key<'_>) -> Option<String> {
        self.base.store.peek(key, self.now()).map(|entry| text(&entry.record))
    }

    /// It is in its shard's table, and not started.
    pub(crate) fn add_flight(&self, key: &Key<'static>) -> Arc<Flight> {
        let flight = Flight::new(&self.base.env, &self.view(), key, &Read::plain(true), Miss::default());
        self.base.shards.lock(flight.slot).flights.add(key, &flight);
        flight
    }

    pub(crate) fn start_load(&self, key: &Key<'static>) -> Arc<Flight> {
        let flight = self.add_flight(key);
        self.loader().start(key, &flight);
        flight
    }

    /// Grants a near copy of the stored key to a new holder, and returns its session.
    pub(crate) async fn grant_near_copy(&self, key: &Key<'_>) -> u64 {
        let Response::Renewal(renewal) = self.grants().answer_renew(None, 0).await else { panic!("no session") };
        assert!(self.grants().try_grant(key, &Read::plain(false), renewal.session).is_some());
        renewal.session
    }

    // The components. Each is built once, with those below it.

    fn once<T: Any + Send + Sync>(&self, build: impl FnOnce(&Base) -> T) -> Arc<T> {
        let built = self.components.lock().iter().find_map(|component| component.clone().downcast().ok());
        built.unwrap_or_else(|| {
            let component = Arc::new(build(&self.base));
            self.components.lock().push(component.clone());
            component
        })
    }

    pub(crate) fn events(&self) -> Arc<EventBus> {
        self.once(|base| EventBus::new(&base.env, &base.view))
    }

    pub(crate) fn invalidations(&self) -> Arc<InvalidationQueue> {
        self.once(|base| InvalidationQueue::new(&base.env))
    }

    pub(crate) fn failover(&self) -> Arc<Failover> {
        self.once(Failover::new)
    }

    pub(crate) fn grants(&self) -> Arc<NearGrants> {
        self.once(NearGrants::new)
    }

    pub(crate) fn cluster(&self) -> Arc<Cluster> {
        let network: Arc<dyn Network> = self.network.clone();
        self.once(|base| Cluster::new(base, &self.grants(), &network, self.ownership.lock().take().unwrap()))
    }

    pub(crate) fn rpc(&self) -> Arc<Rpc> {
        let network: Arc<dyn Network> = self.network.clone();
        self.once(|base| Rpc::new(base, &self.cluster(), &network))
    }

    pub(crate) fn streams(&self) -> Arc<Streams> {
        self.once(|base| Streams::new(base, &self.rpc()))
    }

    pub(crate) fn lock_expiry(&self) -> Arc<LockExpiry> {
        self.once(|base| LockExpiry::new(base, &self.failover(), &self.rpc()))
    }

    pub(crate) fn near_cache(&self) -> Arc<NearCache> {
        self.once(|base| NearCache::new(base, &self.rpc(), self.near_tier.clone()))
    }

    pub(crate) fn replicator(&self) -> Arc<Replicator> {
        self.once(|base| Replicator::new(base, &self.failover(), &self.cluster(), &self.rpc()))
    }

    pub(crate) fn receiver(&self) -> Arc<Receiver> {
        self.once(|base| Receiver::new(base, &self.rpc(), &self.streams()))
    }

    pub(crate) fn replica(&self) -> Arc<Replica> {
        self.once(|base| Replica::new(base, &self.cluster(), &self.rpc(), &self.receiver()))
    }

    pub(crate) fn loader(&self) -> Arc<Loader> {
        self.once(|base| {
            let writer = LoadWriter::new(base, &self.events(), &self.grants(), &self.replicator());
            Loader::new(base, self.origin.clone(), writer)
        })
    }

    pub(crate) fn refresher(&self) -> Arc<Refresher> {
        self.once(|base| {
            let refresher = Refresher::new(base, &self.loader());
            refresher.resize(base.env.settings.refresh_pool(), &base.env.groups());
            refresher
        })
    }

    pub(crate) fn former_owners(&self) -> Arc<FormerOwners> {
        self.once(|base| FormerOwners::new(base, &self.rpc(), &self.streams(), &self.receiver(), &self.refresher()))
    }

    pub(crate) fn fallback(&self) -> Arc<Fallback> {
        self.once(|base| Fallback::new(base, &self.streams(), &self.loader(), &self.former_owners()))
    }

    pub(crate) fn reader(&self) -> Arc<KeyReader> {
        let former_owners = self.former_owners();
        self.once(|base| {
            KeyReader::new(base, &self.streams(), &self.loader(), &self.refresher(), &former_owners, &self.fallback())
        })
    }

    pub(crate) fn writer(&self) -> KeyWriter {
        let lock_expiry = self.lock_expiry();
        let former_owners = self.former_owners();
        KeyWriter::new(
            &self.base,
            &self.failover(),
            &self.events(),
            &self.grants(),
            &lock_expiry,
            &self.replicator(),
            &former_owners,
        )
    }

    pub(crate) fn owner(&self) -> Arc<Owner> {
        self.once(|base| Owner::new(base, &self.grants(), &self.streams(), &self.reader(), self.writer()))
    }

    pub(crate) fn read_forwarder(&self) -> Arc<ReadForwarder> {
        self.once(|base| ReadForwarder::new(base, &self.rpc(), &self.near_cache(), &self.fallback()))
    }

    pub(crate) fn write_forwarder(&self) -> Arc<WriteForwarder> {
        self.once(|base| WriteForwarder::new(base, &self.failover(), &self.rpc(), &self.streams()))
    }
}

pub(crate) fn membership(epoch: u64, members: &[&str]) -> Membership {
    let members = members.iter().map(|name| Member::new(*name, format!("{name}.invalid:1"))).collect();
    Membership { cluster: Some("test".to_owned()), epoch, previous_epoch: None, members }
}

fn ack() -> Ack {
    let hello = Hello {
        incarnation: INCARNATION,
        leaving_from: None,
        ip: None,
        stopping: false,
        unix_micros: START_UNIX_MICROS,
    };
    Ack { hello, voted_out: None, unrevoked_gone_in: Duration::ZERO }
}

/// Every peer has answered a heartbeat and a claim, and has its copies.
fn settled(ring: Ring) -> Ownership {
    let now = Moment(0);
    let mut ownership = Ownership::new("a".to_owned(), INCARNATION, Arc::new(ring), true, now);
    let View { round, peers, owned, .. } = ownership.view().clone();
    for name in peers.keys() {
        ownership.handle_ack(name, &ack(), true, now, now);
        ownership.handle_holdings(name, round, &SlotSet::default(), Vec::new(), Duration::ZERO, now);
    }
    for name in peers.keys() {
        ownership.handle_copied(name, round, INCARNATION, &owned, now);
    }
    ownership.handle_tick(now);
    ownership.poll_view();
    ownership
}

pub(crate) fn record(key: &Key<'_>, value: &str) -> Record {
    Record::inline(RecordHead::new(&key.bytes), value.as_bytes())
}

pub(crate) fn tagged(key: &Key<'_>, value: &str, tag: &str) -> Record {
    let mut head = RecordHead::new(&key.bytes);
    head.add(Field::Tags, tag.as_bytes()).unwrap();
    Record::inline(head, value.as_bytes())
}

pub(crate) fn found(key: &Key<'_>, value: &str, version: u64) -> Found {
    Found { record: record(key, value), version, ttl: None, loaded: false }
}

pub(crate) fn put(key: &Key<'_>, value: &str) -> KeyCommand {
    KeyCommand::Put { record: record(key, value), ttl: None, condition: Condition::default() }
}

/// A peer's answer to a read or a fetch.
pub(crate) fn value_response(key: &Key<'_>, value: &str, version: u64) -> Response {
    Response::Outcome(Ok(Reply::Value(found(key, value, version))))
}

pub(crate) fn text(record: &Record) -> String {
    String::from_utf8_lossy(record.value()).into_owned()
}

/// `None` if the key is absent.
#[track_caller]
pub(crate) fn text_of(outcome: Outcome) -> Option<String> {
    outcome.unwrap().found().map(|found| text(&found.record))
}

type Script = Box<dyn Fn(&str, &Request) -> Result<Response, CallError> + Send>;

/// Without a script, no call is sent.
#[derive(Default)]
pub(crate) struct ScriptedNetwork {
    script: Mutex<Option<Script>>,
    sent: Mutex<Vec<Envelope>>,
    pub(crate) cannot_listen: AtomicBool,
}

impl ScriptedNetwork {
    /// The script gets the peer's name and the request.
    pub(crate) fn answer(&self, script: impl Fn(&str, &Request) -> Result<Response, CallError> + Send + 'static) {
        *self.script.lock() = Some(Box::new(script));
    }

    /// What has been sent since the last call.
    pub(crate) fn take_sent(&self) -> Vec<Envelope> {
        std::mem::take(&mut self.sent.lock())
    }

    pub(crate) fn take_requests(&self) -> Vec<Request> {
        self.take_sent().into_iter().map(|envelope| envelope.request).collect()
    }
}

impl Network for ScriptedNetwork {
    fn call<'a>(&'a self, to: &'a Arc<Member>, envelope: Envelope) -> BoxFuture<'a, Result<Answer, CallError>> {
        Box::pin(async move {
            self.sent.lock().push(envelope.clone());
            sleep(CALL_TIME).await;
            let response = self.script.lock().as_ref().ok_or(CallError::Unsent)?(&to.name, &envelope.request)?;
            Ok(Answer { stamp: envelope.stamp, membership: None, response, stores: None, claim_extras: None })
        })
    }

    fn disconnect(&self, _: &str) {}

    fn listen_as(&self, _: &Member) -> Result<(), String> {
        if self.cannot_listen.load(SeqCst) { Err("the port is taken".to_owned()) } else { Ok(()) }
    }

    fn is_listening(&self) -> bool {
        true
    }

    fn own_ip(&self) -> Option<IpAddr> {
        None
    }
}

/// Its replies are `load 1`, `load 2` and so on, each with the tag `origin`.
#[derive(Default)]
pub(crate) struct ScriptedOrigin {
    loads: AtomicUsize,
    is_failing: AtomicBool,
}

impl ScriptedOrigin {
    pub(crate) fn loads(&self) -> usize {
        self.loads.load(SeqCst)
    }

    pub(crate) fn fail(&self) {
        self.is_failing.store(true, SeqCst);
    }

    pub(crate) async fn reply(&self, status: StatusCode) -> Result<Loaded, Failure> {
        let body = Bytes::from(format!("load {}", self.loads.fetch_add(1, SeqCst) + 1));
        sleep(LOAD_TIME).await;
        if self.is_failing.load(SeqCst) {
            return Err(FailureKind::OriginFailed.because("the origin is down"));
        }
        let mut headers = HeaderMap::new();
        headers.insert("cache-tag", HeaderValue::from_static("origin"));
        Ok(Loaded {
            status,
            headers,
            tags: None,
            length: Some(body.len() as u64),
            body: stream::iter([Ok(body)]).boxed(),
        })
    }
}

impl Origin for ScriptedOrigin {
    fn load<'a>(&'a self, _: &'a Upstream, _: Load<'a>) -> Result<Loading<'a>, Failure> {
        Ok(Box::pin(self.reply(StatusCode::OK)))
    }

    fn pass<'a>(&'a self, _: &'a Upstream, _: OriginRequest) -> Loading<'a> {
        Box::pin(self.reply(StatusCode::OK))
    }
}
