//! A bucket whose requests take time, fail, and may take effect long after their sender has given up or died.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt, TryFutureExt};
use peerfill_store::bucket::{CreateError, Objects, Parts};

use crate::bugs::Bug;
use crate::world::World;

#[derive(Default)]
pub(crate) struct BucketState {
    /// With their times in Unix seconds.
    pub objects: BTreeMap<String, (Bytes, i64)>,
    /// The chance that a request fails, before or after it has taken effect.
    pub failure: f64,
    /// Added to each request.
    pub delay: Duration,
    pub requests: u64,
}

#[derive(Clone)]
pub(crate) struct SharedBucket(pub Arc<World>);

impl SharedBucket {
    fn request<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut BucketState) -> T + Send + 'static,
    ) -> BoxFuture<'static, Result<T, String>> {
        let world = self.0.clone();
        let BucketState { failure, delay, .. } = *world.bucket.lock();
        let request = async move {
            world.bucket.lock().requests += 1;
            if !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
            world.pause(if world.chance(failure) { 100..8000 } else { 1..30 }).await;
            let outcome = (!world.chance(failure)).then(|| act(&mut world.bucket.lock()));
            world.pause(1..30).await;
            outcome.filter(|_| !world.chance(failure)).ok_or("a planted fault".to_owned())
        };
        tokio::spawn(request).map(Result::unwrap).boxed()
    }

    fn put(&self, name: &str, bytes: Bytes) -> BoxFuture<'static, Result<bool, String>> {
        let name = name.to_owned();
        // Only commits, or the probe would refuse the bucket before the checker saw anything.
        let overwrites = self.0.bug == Some(Bug::CommitsAreUnconditional) && name.starts_with("log/");
        let now = (self.0.wall_clock_of("") / 1_000_000) as i64;
        self.request(move |bucket| {
            (overwrites || !bucket.objects.contains_key(&name))
                .then(|| bucket.objects.insert(name, (bytes, now)))
                .is_some()
        })
    }
}

impl Objects for SharedBucket {
    fn get<'a>(&'a self, name: &'a str, range: Option<Range<u64>>) -> BoxFuture<'a, Result<Option<Bytes>, String>> {
        let name = name.to_owned();
        let range = range.unwrap_or(0..u64::MAX);
        self.request(move |bucket| {
            let (bytes, _) = bucket.objects.get(&name)?;
            Some(bytes.slice(bytes.len().min(range.start as usize)..bytes.len().min(range.end as usize)))
        })
    }

    fn create<'a>(&'a self, name: &'a str, bytes: Bytes) -> BoxFuture<'a, Result<bool, CreateError>> {
        self.put(name, bytes).err_into().boxed()
    }

    fn create_in_parts<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<Box<dyn Parts>, String>> {
        let upload = Upload { bucket: self.clone(), name: name.to_owned(), bytes: Vec::new() };
        self.request(|_| Box::new(upload) as _)
    }

    fn list(&self, folder: &str, after: &str) -> BoxStream<'static, Result<(String, i64), String>> {
        let folder = format!("{folder}/");
        let after = after.to_owned();
        let listed = self.request(move |bucket| {
            let objects = bucket.objects.iter().filter(|(name, _)| name.starts_with(&folder) && **name > after);
            stream::iter(objects.map(|(name, (_, made))| Ok((name.clone(), *made))).collect::<Vec<_>>())
        });
        listed.try_flatten_stream().boxed()
    }

    fn delete(&self, names: Vec<String>) -> BoxFuture<'_, Result<(), String>> {
        self.request(move |bucket| names.iter().for_each(|name| _ = bucket.objects.remove(name)))
    }
}

struct Upload {
    bucket: SharedBucket,
    name: String,
    bytes: Vec<u8>,
}

impl Parts for Upload {
    fn add(&mut self, bytes: Bytes) -> BoxFuture<'_, Result<(), String>> {
        self.bytes.extend_from_slice(&bytes);
        self.bucket.request(|_| ())
    }

    fn complete(&mut self) -> BoxFuture<'_, Result<(), String>> {
        self.bucket.put(&self.name, std::mem::take(&mut self.bytes).into()).map_ok(drop).boxed()
    }
}
