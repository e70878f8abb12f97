//! A program's own storage, in the place of the object store.

use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt, TryFutureExt};
use peerfill_store::bucket::{CreateError, Objects, Parts};

use super::error::BoxError;

/// Storage below memory and disk: named blobs that never change.
///
/// peerfill packs values into blobs and keeps a log among them, so a deleted value never comes back from here,
/// whatever crashes. For that, every member of a ring must be given the same storage, a call must see what finished
/// before it, and [`create`](Tier::create) must be atomic. Names are ASCII, such as `packs/75848301ecb685ea`.
pub trait Tier: Send + Sync + 'static {
    /// The blob's bytes, or those of them that are in the range. `None` if there is no such blob.
    fn get(
        &self,
        name: &str,
        range: Option<Range<u64>>,
    ) -> impl Future<Output = Result<Option<Bytes>, BoxError>> + Send;

    /// Stores the blob whole unless its name is taken, and says whether it did. A node checks that at its start, with the
    /// blob `probe/create`, and refuses storage that overwrites.
    fn create(&self, name: &str, bytes: Bytes) -> impl Future<Output = Result<bool, BoxError>> + Send;

    /// The names that begin with the prefix, in any order, each with the time that it was created.
    fn list(&self, prefix: &str) -> impl Future<Output = Result<Vec<(String, SystemTime)>, BoxError>> + Send;

    /// It is no error if there is no such blob.
    fn delete(&self, name: &str) -> impl Future<Output = Result<(), BoxError>> + Send;
}

pub(super) struct Own<T>(pub Arc<T>);

/// A panic would otherwise end the task that commits for every write.
async fn guarded<T>(call: impl Future<Output = Result<T, BoxError>>) -> Result<T, String> {
    let outcome = AssertUnwindSafe(call).catch_unwind().await;
    outcome.unwrap_or_else(|_| Err("the tier panicked".into())).map_err(|cause| cause.to_string())
}

impl<T: Tier> Objects for Own<T> {
    fn get<'a>(&'a self, name: &'a str, range: Option<Range<u64>>) -> BoxFuture<'a, Result<Option<Bytes>, String>> {
        Box::pin(guarded(async { self.0.get(name, range).await }))
    }

    fn create<'a>(&'a self, name: &'a str, bytes: Bytes) -> BoxFuture<'a, Result<bool, CreateError>> {
        Box::pin(guarded(async { self.0.create(name, bytes).await }).err_into())
    }

    fn create_in_parts<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<Box<dyn Parts>, String>> {
        let gathered = Gathered { tier: self.0.clone(), name: name.to_owned(), bytes: Vec::new() };
        Box::pin(async { Ok(Box::new(gathered) as _) })
    }

    fn list(&self, folder: &str, after: &str) -> BoxStream<'static, Result<(String, i64), String>> {
        let tier = self.0.clone();
        let prefix = format!("{folder}/");
        let after = after.to_owned();
        let seconds =
            |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs() as i64;
        let later = move |names: Vec<(String, SystemTime)>| {
            let names = names.into_iter().filter(move |(name, _)| *name > after);
            stream::iter(names.map(move |(name, time)| Ok((name, seconds(time)))))
        };
        guarded(async move { tier.list(&prefix).await }).map_ok(later).try_flatten_stream().boxed()
    }

    fn delete(&self, names: Vec<String>) -> BoxFuture<'_, Result<(), String>> {
        Box::pin(guarded(async move {
            for name in names {
                self.0.delete(&name).await?;
            }
            Ok(())
        }))
    }
}

/// A large value, which is at most `maxValueSize`.
struct Gathered<T> {
    tier: Arc<T>,
    name: String,
    bytes: Vec<u8>,
}

impl<T: Tier> Parts for Gathered<T> {
    fn add(&mut self, bytes: Bytes) -> BoxFuture<'_, Result<(), String>> {
        self.bytes.extend_from_slice(&bytes);
        Box::pin(async { Ok(()) })
    }

    fn complete(&mut self) -> BoxFuture<'_, Result<(), String>> {
        let bytes = std::mem::take(&mut self.bytes).into();
        Box::pin(guarded(async { self.tier.create(&self.name, bytes).await.map(drop) }))
    }
}
