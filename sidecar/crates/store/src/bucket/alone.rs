//! A value that has an object of its own.

use std::ops::Range;
use std::sync::{Arc, Weak};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::context::Context;
use super::failures::unavailable;
use super::name::Name;
use super::objects::Parts;
use super::ranges::ReadFailure;
use crate::blocks::Blocks;
use crate::budget::Purpose;
use crate::failure::Failure;
use crate::head::RecordHead;
use crate::metrics::count_and_may_log;
use crate::record::{Record, StreamedValue};
use crate::streamed::StreamSink;
use crate::value_buffer::{Charge, Length};

/// S3 takes no part under 5 MiB but the last.
const PART_BYTES: usize = 80 * Blocks::STRIDE;

pub(crate) struct AloneValue {
    bucket: Weak<Context>,
    hash: u64,
    id: u64,
    length: u64,
    /// The span that was read last, which the cache may not have room for.
    last: Mutex<Option<(u64, Record)>>,
}

impl AloneValue {
    pub(super) fn new(bucket: &Arc<Context>, hash: u64, (id, length): (u64, u64)) -> Arc<Self> {
        Arc::new(Self { bucket: Arc::downgrade(bucket), hash, id, length, last: Mutex::default() })
    }

    pub(super) fn name(&self) -> (u64, u64) {
        (self.id, self.length)
    }

    /// Reads its beginning, and no more than that of one that takes several requests.
    pub(super) async fn check(&self) -> Result<(), ReadFailure> {
        let bucket = self.bucket.upgrade().ok_or(ReadFailure::Lost)?;
        let length = if self.length <= bucket.limits.span { self.length } else { 1 };
        let span = self.fetch(&bucket, 0..length).await?;
        *self.last.lock() = (length == self.length).then_some((0, span));
        Ok(())
    }

    async fn fetch(&self, bucket: &Context, wanted: Range<u64>) -> Result<Record, ReadFailure> {
        let name = Name::Alone { hash: self.hash, id: self.id };
        let covering = Blocks::covering(&wanted, self.length);
        bucket.read_range(&bucket.caches.blocks, name, covering, |bytes| Blocks::open(self.id, &wanted, bytes)).await
    }

    async fn read(&self, offset: u64, most: usize) -> Result<Record, ReadFailure> {
        let bucket = self.bucket.upgrade().ok_or(ReadFailure::Lost)?;
        let start = offset / bucket.limits.span * bucket.limits.span;
        let last = self.last.lock().take().filter(|(held, _)| *held == start);
        let span = match last {
            Some((_, span)) => span,
            None => self.fetch(&bucket, start..self.length.min(start + bucket.limits.span)).await?,
        };
        let from = (offset - start) as usize;
        let part =
            Some(from..span.value().len().min(from + most)).filter(|part| !part.is_empty()).ok_or(ReadFailure::Lost)?;
        *self.last.lock() = (part.end < span.value().len()).then(|| (start, span.clone()));
        Ok(span.part(RecordHead::new(&[]), part))
    }
}

impl StreamedValue for AloneValue {
    fn length(&self) -> u64 {
        self.length
    }

    fn read_at(&self, offset: u64, most: usize) -> BoxFuture<'_, Result<Record, Failure>> {
        Box::pin(async move {
            let piece = self.read(offset, most).await;
            if let (Err(ReadFailure::Lost), Some(bucket)) = (&piece, self.bucket.upgrade()) {
                bucket.give_up_on(self.hash);
            }
            Ok(piece?)
        })
    }
}

pub(super) struct AloneSink {
    bucket: Arc<Context>,
    hash: u64,
    id: u64,
    blocks: Blocks,
    parts: Option<Box<dyn Parts>>,
    charge: Charge,
    /// What is held before a request is made.
    part_bytes: usize,
}

impl AloneSink {
    pub(super) fn new(bucket: Arc<Context>, hash: u64, length: Option<u64>) -> Self {
        let id = bucket.new_id();
        let whole = length
            .map_or(u64::MAX, |length| (Blocks::stored_length(length) + 1).next_multiple_of(Blocks::STRIDE as u64));
        let part_bytes = whole.min(PART_BYTES as u64) as usize;
        let charge = Charge::new(&bucket.budget, Length::Exactly(part_bytes), Purpose::Value);
        Self { bucket, hash, id, blocks: Blocks::new(id), parts: None, charge, part_bytes }
    }

    async fn send(&mut self, bytes: Vec<u8>, is_last: bool) -> Result<(), Failure> {
        let bucket = &self.bucket;
        let name = Name::Alone { hash: self.hash, id: self.id };
        let parts = match &mut self.parts {
            Some(parts) => parts,
            None if is_last => return in_time(bucket, bucket.store(name, bytes.into())).await,
            None => self
                .parts
                .insert(in_time(bucket, bucket.request(bucket.objects.create_in_parts(&name.to_string()))).await?),
        };
        if !bytes.is_empty() {
            in_time(bucket, bucket.request(parts.add(bytes.into()))).await?;
        }
        if is_last { in_time(bucket, bucket.request(parts.complete())).await } else { Ok(()) }
    }
}

/// Bounds one request. A load's callers wait for it, and a slow bucket must not cost them their read.
async fn in_time<T>(bucket: &Context, request: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    const CAUSE: &str = "a request of a large value's upload took too long";
    timeout(bucket.patience(), request).await.unwrap_or_else(|_| {
        if bucket.objects.last_failure().is_some() {
            return Err(bucket.fail_as_late(CAUSE));
        }
        // A bucket that is only slow does not count as failing, or the upload would be tried again without end.
        if count_and_may_log(&bucket.metrics.errors) {
            tracing::error!("{CAUSE}, so the object store lacks that value; raise `objectStore.timeout`");
        }
        Err(unavailable())
    })
}

impl StreamSink for AloneSink {
    fn append<'a>(&'a mut self, mut bytes: &'a [u8]) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            let arrived = self.blocks.length() + bytes.len() as u64;
            self.charge.cover(arrived.min(self.part_bytes as u64) as usize).await?;
            self.charge.touch(bytes.len());
            while let Some(part) = self.blocks.fill(&mut bytes, self.part_bytes) {
                self.send(part, false).await?;
            }
            Ok(())
        })
    }

    fn finish(mut self: Box<Self>) -> BoxFuture<'static, Result<Arc<dyn StreamedValue>, Failure>> {
        Box::pin(async move {
            let rest = self.blocks.rest();
            self.send(rest, true).await?;
            Ok(AloneValue::new(&self.bucket, self.hash, (self.id, self.blocks.length())) as _)
        })
    }
}
