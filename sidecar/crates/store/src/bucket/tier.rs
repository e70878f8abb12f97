//! The bucket as a tier.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::timeout;

use super::alone::AloneSink;
use super::context::{BucketParts, Context};
use super::control::BucketControl;
use super::queue::GATHER;
use super::room::{self, UploadRoom};
use super::state::State;
use super::{collect, commit, confirm, read, upload, write};
use crate::clock::Tasks;
use crate::entry::Entry;
use crate::failure::Failure;
use crate::key::Key;
use crate::lower::{Lookup, LowerTier, Retention, Written};
use crate::record::Record;
use crate::streamed::StreamSink;

pub struct Bucket {
    context: Arc<Context>,
    control: BucketControl,
}

impl Bucket {
    pub fn new(parts: BucketParts) -> Arc<Self> {
        let context = Context::new(parts);
        Arc::new(Self { control: BucketControl::new(context.clone()), context })
    }

    pub(crate) fn control(&self) -> &BucketControl {
        &self.control
    }

    pub(crate) fn start(&self, tasks: &dyn Tasks) {
        tasks.spawn(Box::pin(commit::keep_committing(self.context.clone())));
        tasks.spawn(Box::pin(upload::keep_packing(self.context.clone())));
        tasks.spawn(Box::pin(upload::keep_sending_objects(self.context.clone())));
        tasks.spawn(Box::pin(collect::keep_collecting(self.context.clone())));
    }

    /// Sends what is waiting.
    pub(crate) async fn flush(&self) {
        let ticket = {
            let mut state = self.context.state.lock();
            state.queue.hurried = state.ticket;
            state.ticket
        };
        self.context.signals.to_pack.notify_one();
        let is_over = |state: &State| {
            state.failing_since.is_some() || state.queue.uploads.values().all(|upload| upload.ticket > ticket)
        };
        self.context.wait(self.context.patience(), is_over).await;
    }

    /// Uploads that are stuck must not keep their memory from requests.
    pub(crate) fn shed(&self) {
        let ledger = self.context.budget.ledger();
        let now = self.context.clock.now();
        let state = &mut *self.context.state.lock();
        let is_short = ledger.in_use() > ledger.capacity() / 2;
        if is_short && state.is_stuck() && state.queue.upload_bytes > self.context.limits.uploads / 2 {
            let before = state.queue.uploads.len();
            let hurried = state.queue.hurried;
            state.queue.forget_uploads(|upload| upload.ticket > hurried && now > upload.queued + GATHER);
            self.context.metrics.skipped.inc_by((before - state.queue.uploads.len()) as u64);
        }
    }

    pub(crate) fn refresh_gauges(&self) {
        self.context.metrics.pending.set(self.context.state.lock().queue.uploads.len() as u64);
    }

    /// How long a read waits for the bucket, and a write for room in it.
    pub(crate) fn timeout(&self) -> Duration {
        self.context.settings.timeout()
    }

    pub(crate) async fn admit(&self, key: &Key<'_>) -> Result<(), Failure> {
        confirm::admit(&self.context, key).await
    }

    pub(crate) async fn reserve(&self, record: &Record) -> Option<UploadRoom> {
        room::reserve(&self.context, record).await
    }
}

impl LowerTier for Bucket {
    fn may_hold(&self, key: &Key<'_>) -> bool {
        self.control.may_hold(key)
    }

    fn get<'a>(&'a self, key: &'a Key<'_>) -> BoxFuture<'a, Result<Lookup, Failure>> {
        Box::pin(async move {
            let found = timeout(self.timeout(), read::get_in_time(&self.context, key)).await;
            found.unwrap_or_else(|_| Err(self.context.fail_as_late("a read took longer than `objectStore.timeout`")))
        })
    }

    fn is_current(&self, key: &Key<'_>, lookup: &Lookup) -> bool {
        self.context.state.lock().stamp(key.hash) == lookup.stamp
    }

    fn put(&self, key: &Key<'_>, entry: &Entry, retention: Retention) -> Result<(), Failure> {
        write::put(&self.context, key, entry, retention)
    }

    fn remove(&self, key: &Key<'_>) {
        write::remove(&self.context, key);
    }

    fn supersede(&self, key: &Key<'_>) {
        write::supersede(&self.context, key);
    }

    fn confirm<'a>(&'a self, key: &'a Key<'_>, written: Written) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            if written.is_kept {
                confirm::confirm_upload(&self.context, key.hash, written.began).await?;
            }
            confirm::confirm_removal(&self.context, key.hash).await
        })
    }

    fn confirm_purges(&self) -> BoxFuture<'_, Result<(), Failure>> {
        Box::pin(confirm::record(&self.context))
    }

    fn sink(&self, key: &Key<'_>) -> Option<Box<dyn StreamSink>> {
        let is_sound = self.context.state.lock().failing_since.is_none();
        is_sound.then(|| Box::new(AloneSink::new(self.context.clone(), key.hash, None)) as _)
    }
}
