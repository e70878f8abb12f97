//! All that a front may ask of its node. Every operation is a [`Command`], and goes through [`Api::execute`].

use std::sync::Arc;
use std::time::Duration;

use arc_swap::Guard;
use futures_util::stream::BoxStream;
use peerfill_crds::{RateLimit, Settings};
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::{GroupId, Key};
use peerfill_store::{Budget, EVERY_KEY, Millis, Record, Room};
use prometheus_client::encoding::prometheus_text;

use crate::command::{Found, KeyCommand, Outcome, Read, Reply, StreamName};
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::groups::Groups;
use crate::loader::Loader;
use crate::local_store::LocalStore;
use crate::metrics::Metrics;
use crate::origin::{Loaded, OriginRequest};
use crate::overview::Overview;
use crate::ring::View;
use crate::rmw::{Allowance, LockAction, LockReply, Secret};
use crate::routing::{
    Batches, Limited, Router, Scatter, Subscription, Subscriptions, Totals, ValueStream, WriteForwarder, get_or_lease,
    limit, lock, whole_value,
};
use crate::status::{Readiness, Status, Subject, Survey};
use crate::streams::Streams;
use crate::time_slices::TimeSlice;

/// A front's handle on the node. It is cheap to clone.
///
/// Beside `execute`, it has what a front needs to build a command and to send its reply. None of that changes a key.
#[derive(Clone)]
pub struct Api(Arc<Services>);

/// What commands run on. A front cannot get one.
pub struct Services {
    pub(crate) env: Arc<Env>,
    pub(crate) view: Arc<CurrentView>,
    pub(crate) store: Arc<LocalStore>,
    pub(crate) streams: Arc<Streams>,
    pub(crate) loader: Arc<Loader>,
    pub(crate) forwarder: Arc<WriteForwarder>,
    pub(crate) router: Arc<Router>,
    pub(crate) batches: Arc<Batches>,
    pub(crate) scatter: Arc<Scatter>,
    pub(crate) subscriptions: Subscriptions,
    pub(crate) status: Arc<Status>,
    pub(crate) survey: Arc<Survey>,
}

/// An operation, with the type of its reply.
pub trait Command {
    type Reply;

    fn run(self, services: &Services) -> impl Future<Output = Self::Reply> + Send;
}

/// Reads, writes or deletes one key, at its owner.
pub struct OnKey<'a>(pub &'a Key<'static>, pub KeyCommand);

impl Command for OnKey<'_> {
    type Reply = Outcome;

    fn run(self, services: &Services) -> impl Future<Output = Outcome> + Send {
        services.router.execute(self.0, self.1)
    }
}

/// Many of those. The reply yields each one's place in the batch and its outcome, in no order.
pub struct OnKeys(pub Vec<(Key<'static>, KeyCommand)>);

impl Command for OnKeys {
    type Reply = BoxStream<'static, (usize, Outcome)>;

    async fn run(self, services: &Services) -> Self::Reply {
        services.batches.execute(self.0)
    }
}

/// Get-or-set: the key's value, or else a fill lease of this `ttl`.
pub struct GetOrLease<'a> {
    pub key: &'a Key<'static>,
    pub ttl: Duration,
}

impl Command for GetOrLease<'_> {
    type Reply = Outcome;

    fn run(self, services: &Services) -> impl Future<Output = Outcome> + Send {
        get_or_lease(&services.router, self.key, self.ttl)
    }
}

/// Takes, extends or releases the key's lock.
pub struct Lock<'a> {
    pub key: &'a Key<'a>,
    pub secret: Secret,
    pub action: LockAction,
}

impl Command for Lock<'_> {
    type Reply = Result<LockReply, Failure>;

    fn run(self, services: &Services) -> impl Future<Output = Self::Reply> + Send {
        lock(&services.router, self.key, self.secret, self.action)
    }
}

/// Takes one request from a rate limit.
pub struct TakeAllowance<'a> {
    pub key: &'a Key<'a>,
    pub of: Limited,
    pub rate: RateLimit,
}

impl Command for TakeAllowance<'_> {
    type Reply = Result<Allowance, Failure>;

    fn run(self, services: &Services) -> impl Future<Output = Self::Reply> + Send {
        limit(&services.router, self.key, self.of, self.rate)
    }
}

/// Ends once no node serves a value with this tag from before it began.
pub struct Purge<'a> {
    pub group: GroupId,
    pub tag: &'a [u8],
}

impl Command for Purge<'_> {
    type Reply = Result<(), Failure>;

    fn run(self, services: &Services) -> impl Future<Output = Self::Reply> + Send {
        services.scatter.purge(self.group, self.tag)
    }
}

/// As [`Purge`], for every key of the group.
pub struct Flush(pub GroupId);

impl Command for Flush {
    type Reply = Result<(), Failure>;

    fn run(self, services: &Services) -> impl Future<Output = Self::Reply> + Send {
        services.scatter.purge(self.0, EVERY_KEY)
    }
}

/// Follows the events of the group's keys that match the glob.
pub struct Subscribe<'a> {
    pub group: GroupId,
    pub glob: &'a [u8],
}

impl Command for Subscribe<'_> {
    type Reply = Result<Subscription, Failure>;

    fn run(self, services: &Services) -> impl Future<Output = Self::Reply> + Send {
        services.subscriptions.subscribe(self.group, self.glob)
    }
}

/// Counts the group's keys and bytes in the whole ring.
pub struct Stats(pub GroupId);

impl Command for Stats {
    type Reply = Totals;

    fn run(self, services: &Services) -> impl Future<Output = Totals> + Send {
        services.scatter.totals(self.0)
    }
}

/// Asks every member for its row of the status page.
pub enum GetOverview {
    Fresh,
    /// Up to a second old, for callers that anybody can send.
    Recent,
}

impl Command for GetOverview {
    type Reply = Arc<Overview>;

    async fn run(self, services: &Services) -> Self::Reply {
        match self {
            Self::Fresh => Arc::new(services.survey.fresh().await),
            Self::Recent => services.survey.recent().await,
        }
    }
}

/// Sends the group's origin a proxied request that is not for the cache.
pub struct PassToOrigin {
    pub group: GroupId,
    pub request: OriginRequest,
}

impl Command for PassToOrigin {
    type Reply = Result<Loaded, Failure>;

    fn run(self, services: &Services) -> impl Future<Output = Self::Reply> + Send {
        services.loader.pass(self.group, self.request)
    }
}

impl Api {
    pub(crate) fn new(services: Services) -> Self {
        Self(Arc::new(services))
    }

    pub fn execute<C: Command>(&self, command: C) -> impl Future<Output = C::Reply> + Send {
        command.run(&self.0)
    }

    /// Releases a lock in the background. It may have been granted, though its caller is told otherwise.
    pub fn abandon_lock(&self, key: &Key<'static>, secret: Secret) {
        let api = self.clone();
        let key = key.clone();
        self.0
            .env
            .spawn(async move { drop(api.execute(Lock { key: &key, secret, action: LockAction::Release }).await) });
    }

    /// The first step of a read by itself: a fresh value that this node has in memory. It does not wait, so a front can
    /// answer a hit without a future. After `None`, execute the read.
    pub fn hit(&self, key: &Key<'_>, read: &Read) -> Option<Found> {
        self.hit_if(key, read, |_| true)
    }

    /// A value that is not wanted is not counted as a hit.
    pub fn hit_if(&self, key: &Key<'_>, read: &Read, is_wanted: impl Fn(&Record) -> bool) -> Option<Found> {
        self.0.router.hit(key, read, is_wanted)
    }

    /// Says that the keys with these hashes are about to be read or written. It changes nothing but their speed.
    pub fn prefetch(&self, hashes: &[u64]) {
        self.0.router.prefetch(hashes);
    }

    // To build a command.

    /// Turns names into a `GroupId` and a `Key`.
    pub fn groups(&self) -> Guard<Arc<Groups>> {
        self.0.env.groups()
    }

    /// How large a value of the group may be on this node.
    pub fn limits(&self, group: GroupId) -> Room {
        self.0.store.limits(group)
    }

    /// Where a caller's value of this announced length goes as it comes in. One that is passed on in pieces may wait here
    /// for its owner's failover.
    pub async fn room_to_write(&self, key: &Key<'_>, length: Option<u64>) -> Room {
        self.0.forwarder.room_to_write(key, length).await
    }

    /// A front reserves its connections and buffers here.
    pub fn budget(&self) -> &Budget {
        &self.0.env.budget
    }

    /// A front takes one for work that may last a millisecond or more.
    pub async fn time_slice(&self) -> TimeSlice<'_> {
        self.0.env.time_slices.take().await
    }

    // To send a reply.

    /// Opens the stream that a reply to this read named.
    pub fn open_stream(&self, key: &Key<'static>, read: &Read, described: &Record, name: &StreamName) -> ValueStream {
        ValueStream::new(&self.0.router, &self.0.streams, key, read, described, name)
    }

    /// The value in a read's reply, in memory, even if it came as a stream. `None` if the key has none.
    pub async fn whole_value(&self, key: &Key<'static>, reply: Reply) -> Result<Option<Found>, Failure> {
        whole_value(&self.0.router, &self.0.streams, key, reply).await
    }

    // About this node.

    pub fn name(&self) -> &str {
        &self.0.env.name
    }

    /// As they were at the start.
    pub fn settings(&self) -> &Settings {
        &self.0.env.settings
    }

    pub fn unix_now(&self) -> Millis {
        self.0.env.unix_at(self.0.env.now())
    }

    pub fn uptime(&self) -> Duration {
        self.0.env.uptime()
    }

    pub fn metrics(&self) -> &Metrics {
        &self.0.env.metrics
    }

    /// The body of `/metrics`, and its content type.
    pub fn metrics_text(&self) -> Result<(String, &'static str), Failure> {
        self.0.status.refresh_gauges();
        let text = self.metrics().encode().map_err(|_| Failure::bug("the metrics could not be written"))?;
        Ok((text, prometheus_text::CONTENT_TYPE))
    }

    /// The error says what the node is waiting for.
    pub fn readiness(&self, wanted: Readiness) -> Result<(), &'static str> {
        self.0.status.readiness(wanted)
    }

    /// The parts of its settings that the node cannot follow.
    pub fn problems(&self) -> Vec<String> {
        self.0.status.problems().all()
    }

    /// A node without settings would answer that a key has no value, though its origin has one.
    pub fn check_has_settings(&self) -> Result<(), Failure> {
        if self.0.status.problems().has(Subject::MissingSettings) {
            let cause = "this node has no settings yet, so it does not know its origins; check that its cache exists";
            return Err(FailureKind::Unavailable.because(cause));
        }
        Ok(())
    }

    /// The ring as this node sees it.
    pub fn view(&self) -> Arc<View> {
        self.0.view.get()
    }

    pub fn is_settled(&self, view: &View) -> bool {
        self.0.status.is_settled(view)
    }

    pub fn owner_of(&self, key: &Key<'_>) -> Option<String> {
        self.0.view.peek().ring.owner(self.0.env.slot_of(key)).map(str::to_owned)
    }
}
