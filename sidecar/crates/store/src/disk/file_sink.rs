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
use crate::ledger::Reservation;
use crate::record::StreamedValue;
use crate::streamed::StreamSink;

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
    _memory: Reservation,
}

impl FileSink {
    pub(super) fn new(disk: Arc<Context>) -> Self {
        Self { disk, open: None }
    }
}

impl Open {
    async fn write(&mut self, disk: &Context, bytes: Vec<u8>, is_last: bool) -> Result<(), Failure> {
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
        self.file = Some(written.inspect_err(|error| disk.device.report(error)).map_err(|_| failing())?);
        self.value.set_length(self.blocks.length());
        Ok(())
    }
}

impl StreamSink for FileSink {
    fn append<'a>(&'a mut self, mut bytes: &'a [u8]) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            let open = match &mut self.open {
                Some(open) => open,
                None => {
                    let _memory = self.disk.device.budget.reserve(2 * WRITE_AT_ONCE, Purpose::Value).await?;
                    let id = self.disk.device.next_file.fetch_add(1, Relaxed);
                    let value = ValueFile::new(Arc::downgrade(&self.disk.device), (id, 0));
                    self.open.insert(Open { value, blocks: Blocks::new(id), file: None, _memory })
                }
            };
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
