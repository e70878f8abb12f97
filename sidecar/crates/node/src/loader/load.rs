//! A flight's task: it asks the origin, stores the value, and tells the waiters.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::{FutureExt, TryStreamExt};
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::{GroupId, Key};
use peerfill_store::{Kind, Purpose, Record, Reservation, Room, SMALLEST_WINDOW};
use tokio::time::{Instant, timeout};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::body::read_body;
use super::limits::{Asker, OriginLimits};
use super::writer::LoadWriter;
use crate::base::Base;
use crate::caching::{Described, Exchange, Keep};
use crate::command::Read;
use crate::env::Env;
use crate::flight::{Flight, Head, Stage};
use crate::local_store::LocalStore;
use crate::origin::{LONG_BODY_BYTES, Load, Loaded, Origin, OriginRequest};

/// A body that is not wanted is read for this long, to keep the connection.
const DRAIN_TIME: Duration = Duration::from_millis(10);

pub(crate) struct Loader {
    env: Arc<Env>,
    store: Arc<LocalStore>,
    origin: Arc<dyn Origin>,
    limits: OriginLimits,
    writer: LoadWriter,
}

impl Loader {
    pub(crate) fn new(base: &Base, origin: Arc<dyn Origin>, writer: LoadWriter) -> Self {
        Self { env: base.env.clone(), store: base.store.clone(), origin, limits: OriginLimits::new(base), writer }
    }

    /// Whether a miss of this read goes to the origin.
    pub(crate) fn loads(&self, key: &Key<'_>, read: &Read) -> bool {
        read.load && self.env.groups().get(key.group).origin.is_some()
    }

    /// Runs the flight in a task of its own. Its value is stored only if it is in its shard's table until then.
    pub(crate) fn start(self: &Arc<Self>, key: &Key<'static>, flight: &Arc<Flight>) {
        let loader = self.clone();
        let key = key.clone();
        let flight = flight.clone();
        self.env.spawn(async move {
            let limit = flight.upstream.group.load_timeout();
            let ended = match AssertUnwindSafe(timeout(limit, loader.load(&key, &flight))).catch_unwind().await {
                Ok(Ok(ended)) => ended,
                Ok(Err(_)) => Err(too_long(limit)),
                Err(_) => Err(Failure::panicked()),
            };
            if let Err(failure) = &ended {
                loader.writer.abandon(&key, &flight);
                flight.advance(Stage::Failed(failure.clone()));
            }
            flight.buffer.end(ended);
        });
    }

    async fn load(&self, key: &Key<'static>, flight: &Flight) -> Result<(), Failure> {
        let began = self.env.now();
        let fetched = self.fetch(key, flight).await;
        let answered = fetched.as_ref().map(|(head, _)| head.origin_status).map_err(|failure| failure.kind);
        let took = self.env.now().since(began);
        self.env.metrics.outcomes.count_load(key.group, answered);
        self.env.metrics.loads.seconds.observe(took.as_secs_f64());
        let (head, record) = fetched?;
        let time_left = flight.upstream.group.load_timeout().saturating_sub(took);
        let body = self.writer.store_and_replicate(key, flight, &head, record, time_left).await;
        flight.advance(Stage::Answered(head, body));
        Ok(())
    }

    /// Returns the reply's head, and the value unless that is too large to keep.
    async fn fetch(&self, key: &Key<'static>, flight: &Flight) -> Result<(Arc<Head>, Option<Record>), Failure> {
        let mut exchange = Exchange {
            key: &key.bytes,
            group: &flight.upstream.group,
            source: flight.upstream.source,
            proxied: flight.proxied.as_deref(),
            miss: &flight.miss,
            is_conditional: true,
            tags: None,
            luck: xxh3_64_with_seed(&flight.version.to_le_bytes(), key.hash) as f64 / u64::MAX as f64,
        };
        let asked = Instant::now();
        let mut loaded = loop {
            let loaded = self.ask_origin(flight, &exchange).await?;
            if !exchange.confirms_another(loaded.status, &loaded.headers) {
                break loaded;
            }
            exchange.is_conditional = false;
        };
        exchange.tags = loaded.tags.take();
        let came = Instant::now();
        let now = SystemTime::UNIX_EPOCH + self.env.unix_at(self.env.now()).duration();
        let described = exchange.describe(loaded.status, std::mem::take(&mut loaded.headers), now, came - asked)?;
        let head = Arc::new(Head { described, origin_status: loaded.status, length: loaded.length, came });
        let described = &head.described;
        // From here on the key's callers are not to wait for each other, however long this body takes.
        if described.is_for_one() {
            let _ = self.writer.store(key, flight, described, None);
        }
        let record = match exchange.confirmed_by(loaded.status) {
            Some(stale) => Some(stale.with_head(described.record.to_head())),
            None if described.record.kind() == Some(Kind::Absent) => {
                let _ = timeout(DRAIN_TIME, loaded.body.try_for_each(async |_| Ok(()))).await;
                Some(described.record.clone())
            }
            None => read_body(flight, &head, loaded, self.room_for(key, flight, described)).await?,
        };
        Ok((head, record))
    }

    async fn ask_origin(&self, flight: &Flight, exchange: &Exchange<'_>) -> Result<Loaded, Failure> {
        let load = Load {
            key: exchange.key,
            validators: exchange.validators().collect(),
            proxied: exchange.proxied,
            trace: flight.trace.as_ref(),
        };
        let asker = if load.proxied.is_some() { Asker::Caller } else { Asker::Node };
        self.limits.run(&flight.upstream, asker, self.origin.load(&flight.upstream, load)?).await
    }

    /// Where the body goes, and how large it may be.
    fn room_for(&self, key: &Key<'static>, flight: &Flight, described: &Described) -> Room {
        if described.is_for_one() {
            Room::in_memory(self.store.limits(key.group).in_memory.min(SMALLEST_WINDOW), "")
        } else if described.keep == Keep::Entry && self.writer.is_in_table(key, flight) {
            self.store.room_for(key)
        } else {
            // It will not be stored, and so has no use for a file.
            self.store.limits(key.group)
        }
    }

    /// Sends the origin a proxied request that is not for the cache.
    pub(crate) async fn pass(&self, group: GroupId, request: OriginRequest) -> Result<Loaded, Failure> {
        self.env.metrics.fronts.passed.inc();
        let upstream = self.env.groups().upstream(group).clone();
        let asker = if request.body().is_some() { Asker::CallerWithBody } else { Asker::Caller };
        let loaded = self.limits.run(&upstream, asker, self.origin.pass(&upstream, request)).await?;
        // The origin has acted by now, so its reply goes through even without room.
        let for_reply = self.buffers_for(loaded.length).await.ok();
        Ok(loaded.holding(for_reply))
    }

    /// The memory to pass a body of this length through.
    async fn buffers_for(&self, length: Option<u64>) -> Result<Option<Reservation>, Failure> {
        if length.is_some_and(|length| length <= 2 * Record::INLINE_VALUE_BYTES as u64) {
            return Ok(None);
        }
        self.env.budget.reserve(LONG_BODY_BYTES, Purpose::Value).await.map(Some)
    }
}

fn too_long(limit: Duration) -> Failure {
    FailureKind::OriginTimedOut
        .because(format!("the load took over {limit:?}; check the origin, or raise the group's `loadTimeout`"))
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;
    use crate::testing::{Fixture, LOAD_TIME, SECOND, text};

    #[tokio::test(start_paused = true)]
    async fn a_load_with_no_caller_left_stores_its_value_for_the_groups_ttl() {
        let node = Fixture::new(&["a"]);
        let key = node.key("loaded", "a");
        node.start_load(&key);
        sleep(2 * LOAD_TIME).await;
        let found = node.base.store.judge_held(&key, &Read::plain(false)).await.usable().unwrap();
        assert_eq!(text(&found.record), "load 1");
        assert!((9 * SECOND..10 * SECOND).contains(&found.fresh_for().unwrap()));
    }

    #[tokio::test(start_paused = true)]
    async fn a_failed_load_tells_its_waiters_and_leaves_the_table() {
        let node = Fixture::new(&["a"]);
        let key = node.key("loaded", "a");
        node.origin.fail();
        let flight = node.start_load(&key);
        flight.finished().await;
        assert!(matches!(flight.stage(), Stage::Failed(failure) if failure.kind == FailureKind::OriginFailed));
        assert!(node.base.shards.lock(flight.slot).flights.of(&key).is_empty());
    }
}
