//! A flight's task: it asks the origin, and reads the body into the spool.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::{FutureExt, StreamExt, TryStreamExt};
use http::header::USER_AGENT;
use http::{HeaderValue, Request};
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use peerfill_store::{Filler, Kind, Record, Room, SMALLEST_WINDOW};
use tokio::time::{Instant, sleep_until, timeout};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::flight::{Body, Flight, Head, Stage};
use crate::caching::{Exchange, Keep};
use crate::node::Node;
use crate::origin::{Opened, OriginRequest};

/// A body is held back from its callers for this long, or until this much of it has come.
const HOLD: Duration = Duration::from_millis(50);
const HELD_BYTES: u64 = 256 << 10;
/// A body that is not wanted is read for this long, to keep the connection.
const DRAIN_TIME: Duration = Duration::from_millis(10);

impl Node {
    pub(in crate::node) fn take_off(self: &Arc<Self>, key: &Key<'static>, flight: &Arc<Flight>) {
        let (key, flight) = (key.clone(), flight.clone());
        self.spawn(|node| async move {
            let limit = flight.upstream.group.load_timeout();
            let flown = AssertUnwindSafe(timeout(limit, node.fly(&key, &flight))).catch_unwind().await;
            let ended = flown.map_err(|_| Failure::panicked()).and_then(|flown| flown.map_err(|_| too_long(limit))?);
            if let Err(failure) = &ended {
                node.gates.lock(flight.slot).flights.remove(&key, |in_ring| in_ring.version == flight.version);
                flight.advance(Stage::Failed(failure.clone()));
            }
            flight.stream_buffer.end(ended);
        });
    }

    async fn fly(self: &Arc<Self>, key: &Key<'static>, flight: &Flight) -> Result<(), Failure> {
        let began = self.clock.now();
        let fetched = self.fetch(key, flight).await;
        let answered = fetched.as_ref().map(|(head, ..)| head.origin_status);
        self.metrics.count_load(key.group, answered.map_err(|failure| failure.kind));
        self.metrics.load_seconds.observe(self.clock.now().since(began).as_secs_f64());
        let (head, record) = fetched?;
        let time_left = flight.upstream.group.load_timeout().saturating_sub(self.clock.now().since(began));
        let room = match record.as_ref().filter(|_| head.described.keep == Keep::Entry) {
            Some(record) => self.make_room_for_load(key, record, time_left).await,
            None => None,
        };
        // A slow body or tier ages the origin's freshness. Under a second is within the precision that it was given in.
        let ttl = head.described.ttl.map(|ttl| ttl.saturating_sub(Duration::from_secs(head.came.elapsed().as_secs())));
        let landed = self.land(key, flight, &head.described, record.clone().map(|record| (record, ttl)));
        let stored = landed.inspect_err(|reason| self.count_unstored(key, flight, &head, *reason)).is_ok();
        drop(room);
        self.recall_replaced(key, flight, &head).await;
        if stored {
            self.offer_to_mirrors(key);
            self.copy_loaded(key, flight.version).await;
        }
        let body = record.map_or(Body::Outgrown, |record| Body::Whole { record, ttl, stored });
        flight.advance(Stage::Answered(head, body));
        Ok(())
    }

    /// Gives the head, and the value unless that is too large to keep.
    async fn fetch(&self, key: &Key<'static>, flight: &Flight) -> Result<(Arc<Head>, Option<Record>), Failure> {
        let mut exchange = Exchange {
            key: &key.bytes,
            group: &flight.upstream.group,
            source: flight.upstream.source,
            proxied: flight.proxied.as_deref(),
            miss: &flight.miss,
            is_conditional: true,
            luck: xxh3_64_with_seed(&flight.version.to_le_bytes(), key.hash) as f64 / u64::MAX as f64,
        };
        let asked = Instant::now();
        let mut opened = loop {
            let opened =
                self.ask_origin(&flight.upstream, request_for(flight, &exchange)?, !flight.is_proxied()).await?;
            if !exchange.confirms_another(opened.status, &opened.headers) {
                break opened;
            }
            exchange.is_conditional = false;
        };
        let (came, now) = (Instant::now(), SystemTime::UNIX_EPOCH + self.unix_now().duration());
        let described = exchange.describe(opened.status, std::mem::take(&mut opened.headers), now, came - asked)?;
        let head = Arc::new(Head { described, origin_status: opened.status, length: opened.length, came });
        let described = &head.described;
        // From here on the key's callers are not to wait for each other, however long this body takes.
        if described.is_for_one() {
            let _ = self.land(key, flight, described, None);
        }
        let record = match exchange.confirmed_by(opened.status) {
            Some(stale) => Some(stale.with_head(described.record.to_head())),
            None if described.record.kind() == Some(Kind::Absent) => {
                let _ = timeout(DRAIN_TIME, opened.body.try_for_each(async |_| Ok(()))).await;
                Some(described.record.clone())
            }
            None => self.read_body(key, flight, &head, opened).await?,
        };
        Ok((head, record))
    }

    async fn read_body(
        &self,
        key: &Key<'static>,
        flight: &Flight,
        head: &Arc<Head>,
        mut opened: Opened,
    ) -> Result<Option<Record>, Failure> {
        let is_listed = || self.gates.lock(flight.slot).flights.of(key).iter().any(|it| it.version == flight.version);
        let room = match head.described.keep {
            _ if head.described.is_for_one() => {
                Room::in_memory(self.limits(key.group).in_memory.min(SMALLEST_WINDOW), "")
            }
            // One that is not listed, as a stand-in's is not, will not land, and so has no use for a file.
            Keep::Entry if is_listed() => self.room_for(key),
            _ => self.limits(key.group),
        };
        let mut filler = Filler::new(flight.stream_buffer.clone(), opened.length, room).await?;
        let (held_until, mut shown) = (Instant::now() + HOLD, None);
        let mut show = |filler: &Filler| {
            let body = match () {
                () if !filler.is_kept() => Body::Outgrown,
                () if filler.waits_for_readers() => Body::Passing,
                // Callers that have begun an answer could not fall back on the stale value.
                () if flight.miss.is_fallback => Body::Held,
                () if filler.filled() < HELD_BYTES && Instant::now() < held_until => Body::Held,
                () => Body::Streaming,
            };
            let kind = std::mem::discriminant(&body);
            if shown.replace(kind) != Some(kind) {
                flight.advance(Stage::Answered(head.clone(), body));
            }
        };
        while !filler.is_abandoned(head.described.keep == Keep::Entry) {
            let is_held = Instant::now() < held_until;
            show(&filler);
            let chunk = tokio::select! {
                biased;
                chunk = opened.body.next() => chunk,
                () = sleep_until(held_until), if is_held => continue,
                () = filler.reader_moved() => continue,
            };
            let Some(chunk) = chunk.transpose()? else {
                return Ok(filler.finish(head.described.record.to_head()).await);
            };
            filler.make_room(filler.filled() as usize + chunk.len()).await?;
            show(&filler);
            filler.append(&chunk).await;
        }
        Ok(None)
    }
}

fn request_for(flight: &Flight, exchange: &Exchange<'_>) -> Result<OriginRequest, Failure> {
    let mut request = Request::new(None);
    if let Some(headers) = exchange.proxied {
        (*request.uri_mut(), *request.headers_mut()) = (flight.upstream.url_at(exchange.key)?, headers.clone());
    } else {
        *request.uri_mut() = flight.upstream.url_for(exchange.key)?;
        let agent = HeaderValue::from_static(concat!("peerfill/", env!("CARGO_PKG_VERSION")));
        request.headers_mut().insert(USER_AGENT, agent);
        flight.trace.iter().for_each(|trace| trace.add_to(request.headers_mut()));
    }
    request.headers_mut().extend(exchange.validators());
    Ok(request)
}

fn too_long(limit: Duration) -> Failure {
    FailureKind::OriginTimedOut
        .because(format!("the load took over {limit:?}; check the origin, or raise the group's `loadTimeout`"))
}
