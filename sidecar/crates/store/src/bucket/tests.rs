//! The probe and the uploads in parts, on a bucket in memory and a paused clock.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use peerfill_crds::Size;
use tokio::time::sleep;

use super::alone::AloneSink;
use super::context::Context;
use super::*;
use crate::clock::{Clock, Moment};
use crate::slots::Slot;
use crate::streamed::StreamSink;
use crate::testing::test_budget;

const SECOND: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
struct Fake(Arc<Mutex<Behaviour>>);

#[derive(Default)]
struct Behaviour {
    objects: BTreeMap<String, Bytes>,
    creates: usize,
    overwrites: bool,
    /// Of each request of an upload in parts, but for its completion.
    part_takes: Duration,
    completion_takes: Duration,
    last_failure: Option<String>,
}

impl Objects for Fake {
    fn get<'a>(&'a self, name: &'a str, _: Option<Range<u64>>) -> BoxFuture<'a, Result<Option<Bytes>, String>> {
        async move { Ok(self.0.lock().objects.get(name).cloned()) }.boxed()
    }

    fn create<'a>(&'a self, name: &'a str, bytes: Bytes) -> BoxFuture<'a, Result<bool, CreateError>> {
        let fake = &mut *self.0.lock();
        fake.creates += 1;
        let is_stored = fake.overwrites || !fake.objects.contains_key(name);
        fake.objects.extend(is_stored.then(|| (name.to_owned(), bytes)));
        async move { Ok(is_stored) }.boxed()
    }

    fn create_in_parts<'a>(&'a self, _: &'a str) -> BoxFuture<'a, Result<Box<dyn Parts>, String>> {
        sleep(self.0.lock().part_takes).map(|()| Ok(Box::new(self.clone()) as _)).boxed()
    }

    fn list(&self, _: &str, _: &str) -> BoxStream<'static, Result<(String, i64), String>> {
        stream::empty().boxed()
    }

    fn delete(&self, _: Vec<String>) -> BoxFuture<'_, Result<(), String>> {
        unreachable!()
    }

    fn last_failure(&self) -> Option<String> {
        self.0.lock().last_failure.clone()
    }
}

impl Parts for Fake {
    fn add(&mut self, _: Bytes) -> BoxFuture<'_, Result<(), String>> {
        sleep(self.0.lock().part_takes).map(Ok).boxed()
    }

    fn complete(&mut self) -> BoxFuture<'_, Result<(), String>> {
        sleep(self.0.lock().completion_takes).map(Ok).boxed()
    }
}

fn bucket_that(behaviour: Behaviour) -> (Arc<Context>, Fake) {
    let fake = Fake(Arc::new(Mutex::new(behaviour)));
    let bucket = Context::new(BucketParts {
        objects: Arc::new(fake.clone()),
        settings: serde_json::from_str(r#"{"url": "file:///unused"}"#).unwrap(),
        memory: Size(64 << 20),
        slot_count: 64,
        clock: Clock::starting_at(0),
        budget: test_budget(64 << 20),
        metrics: Default::default(),
        writer: 1,
    });
    (bucket, fake)
}

async fn upload_two_parts(bucket: &Arc<Context>) -> bool {
    let mut sink = Box::new(AloneSink::new(bucket.clone(), 1, None));
    sink.append(&vec![0; 6 << 20]).await.is_ok() && sink.finish().await.is_ok()
}

#[tokio::test(start_paused = true)]
async fn a_bucket_that_overwrites_gets_no_commit_and_few_probes_until_it_is_mended() {
    let (bucket, fake) = bucket_that(Behaviour { overwrites: true, ..Behaviour::default() });
    let control = BucketControl::new(bucket.clone());
    let slot = Slot::of(0, 64);
    let claimed = [slot].into_iter().collect();
    control.stand(Standing { claimed, quorum_lease_until: Moment::NEVER, ..Standing::default() });
    tokio::spawn(commit::keep_committing(bucket.clone()));
    sleep(150 * SECOND).await;
    assert!(control.refusal().unwrap().contains("overwrites"));
    assert!(!bucket.state.lock().may_read(slot));
    assert_eq!(fake.0.lock().objects.keys().collect::<Vec<_>>(), ["probe/create"]);
    assert_eq!(fake.0.lock().creates, 6);

    fake.0.lock().overwrites = false;
    sleep(60 * SECOND).await;
    assert_eq!(control.refusal(), None);
    assert!(bucket.state.lock().may_read(slot));
}

#[tokio::test(start_paused = true)]
async fn each_request_of_an_upload_in_parts_has_its_own_time() {
    let (bucket, _) =
        bucket_that(Behaviour { part_takes: 4 * SECOND, completion_takes: 4 * SECOND, ..Behaviour::default() });
    assert!(upload_two_parts(&bucket).await);
    assert_eq!(bucket.metrics.errors.get(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_late_part_or_completion_is_counted_and_fails_the_bucket_only_if_it_was_being_retried() {
    for (part, completion, last_failure) in [(6, 0, None), (0, 6, None), (0, 6, Some("503"))] {
        let (bucket, _) = bucket_that(Behaviour {
            part_takes: part * SECOND,
            completion_takes: completion * SECOND,
            last_failure: last_failure.map(str::to_owned),
            ..Behaviour::default()
        });
        assert!(!upload_two_parts(&bucket).await);
        assert_eq!(bucket.metrics.errors.get(), 1);
        assert_eq!(bucket.state.lock().failing_since.is_some(), last_failure.is_some());
    }
}
