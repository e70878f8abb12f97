//! Writes a streamed value to a file of its own.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::BoxFuture;

use super::context::Context;
use super::failures::failing;
use super::frame::value_name;
use super::room;
use super::value_file::ValueFile;
use super::volume::{Volume, VolumeFile};
use crate::blocks::Blocks;
use crate::budget::Purpose;
use crate::failure::Failure;
use crate::record::StreamedValue;
use crate::streamed::StreamSink;
use crate::value_buffer::{Charge, Length};

const WRITE_AT_ONCE: usize = 2 * Blocks::STRIDE;

pub(super) struct FileSink {
    disk: Arc<Context>,
    /// Made at the first byte, as most sinks get none.
    open: Option<Open>,
}

struct Open {
    value: Arc<ValueFile>,
    blocks: Blocks,
    file: Option<Arc<dyn VolumeFile>>,
    charge: Charge,
}

impl FileSink {
    pub(super) fn new(disk: Arc<Context>) -> Self {
        Self { disk, open: None }
    }
}

/// A value that a small volume cannot hold must not evict everything else in the attempt.
fn check_length(disk: &Context, length: u64) -> Result<(), Failure> {
    if length > disk.state.lock().capacity() / 2 { Err(failing()) } else { Ok(()) }
}

impl Open {
    async fn write(&mut self, disk: &Context, bytes: Vec<u8>, is_last: bool) -> Result<(), Failure> {
        check_length(disk, self.blocks.length())?;
        room::take_room_for_file(disk, bytes.len() as u64).await?;
        let offset = self.value.grow_by(bytes.len() as u64);
        let value = self.value.clone();
        let file = self.file.take();
        // Synced as it goes, so that the last sync is short however long the value is.
        let syncs = is_last || (offset / WRITE_AT_ONCE as u64) % 256 == 255;
        let write = move |volume: &dyn Volume| {
            let file = file.map_or_else(|| volume.create(&value_name(value.name().0)), Ok)?;
            file.write_at(&bytes, offset)?;
            syncs.then(|| file.sync()).transpose()?;
            is_last.then(|| volume.sync()).transpose().map(|_| file)
        };
        let written = disk.device.in_turn(&disk.device.file_writes, write).await.ok_or_else(failing)?;
        self.file = Some(written.map_err(|error| {
            disk.device.report(&error);
            disk.note_if_full(&mut disk.state.lock(), &error);
            failing()
        })?);
        self.value.set_length(self.blocks.length());
        Ok(())
    }
}

impl StreamSink for FileSink {
    fn announce(&mut self, length: u64) -> BoxFuture<'_, Result<(), Failure>> {
        Box::pin(async move { check_length(&self.disk, length) })
    }

    fn append<'a>(&'a mut self, mut bytes: &'a [u8]) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            let open = match &mut self.open {
                Some(open) => open,
                None => {
                    let charge = Charge::new(&self.disk.device.budget, Length::Exactly(WRITE_AT_ONCE), Purpose::Value);
                    let id = self.disk.device.next_file.fetch_add(1, Relaxed);
                    let value = ValueFile::new(Arc::downgrade(&self.disk.device), (id, 0));
                    self.open.insert(Open { value, blocks: Blocks::new(id), file: None, charge })
                }
            };
            let arrived = open.blocks.length() + bytes.len() as u64;
            open.charge.cover(arrived.min(WRITE_AT_ONCE as u64) as usize).await?;
            open.charge.touch(bytes.len());
            while let Some(full) = open.blocks.fill(&mut bytes, WRITE_AT_ONCE) {
                open.write(&self.disk, full, false).await?;
            }
            Ok(())
        })
    }

    fn is_readable(&self) -> bool {
        true
    }

    fn so_far(&self) -> Option<Arc<dyn StreamedValue>> {
        Some(self.open.as_ref()?.value.clone())
    }

    fn finish(self: Box<Self>) -> BoxFuture<'static, Result<Arc<dyn StreamedValue>, Failure>> {
        Box::pin(async move {
            let mut open = self.open.ok_or_else(Failure::panicked)?;
            let rest = open.blocks.rest();
            open.write(&self.disk, rest, true).await?;
            Ok(open.value as Arc<dyn StreamedValue>)
        })
    }
}
