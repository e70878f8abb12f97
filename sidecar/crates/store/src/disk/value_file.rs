//! A far value on the disk. It becomes an entry, whole and synced, when a frame of the log names it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use futures_util::future::BoxFuture;

use super::frame::value_name;
use super::volume::{Volume, VolumeFile};
use super::{Disk, failing};
use crate::failure::Failure;
use crate::{Blocks, PIECE_BYTES, Purpose, Record, RecordHead, Reservation, StreamSink, StreamedValue};

/// A file from an earlier process is checked whole before its first byte is given, up to this length.
const CHECKED_WHOLE: u64 = 64 << 20;
const WRITE_AT_ONCE: usize = 2 * Blocks::STRIDE;

pub struct ValueFile {
    disk: Weak<Disk>,
    id: u64,
    /// Of the value, as far as it can be read.
    length: AtomicU64,
    /// What it counts for against `disk.size`.
    bytes: AtomicU64,
    is_checked: AtomicBool,
    is_damaged: AtomicBool,
}

impl ValueFile {
    pub(super) fn new(disk: Weak<Disk>, (id, length): (u64, u64)) -> Arc<Self> {
        let (bytes, is_checked) = (Blocks::stored_length(length).into(), (length == 0).into());
        Arc::new(Self { disk, id, length: length.into(), bytes, is_checked, is_damaged: false.into() })
    }

    pub(super) fn name(&self) -> (u64, u64) {
        (self.id, self.length())
    }

    pub(super) fn stored_length(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub(super) fn is_damaged(&self) -> bool {
        self.is_damaged.load(Relaxed)
    }

    pub(super) async fn check(&self) -> Result<(), Failure> {
        if !self.is_checked.load(Relaxed) {
            for offset in (0..self.length().min(CHECKED_WHOLE)).step_by(PIECE_BYTES) {
                self.read_at(offset, PIECE_BYTES).await?;
            }
            self.is_checked.store(true, Relaxed);
        }
        Ok(())
    }
}

impl Drop for ValueFile {
    fn drop(&mut self) {
        self.disk.upgrade().inspect(|disk| disk.unwanted_files.lock().push((self.id, self.stored_length())));
    }
}

impl StreamedValue for ValueFile {
    fn length(&self) -> u64 {
        self.length.load(Relaxed)
    }

    fn read_at(&self, offset: u64, most: usize) -> BoxFuture<'_, Result<Record, Failure>> {
        Box::pin(async move {
            let (disk, id, length) = (self.disk.upgrade().ok_or_else(failing)?, self.id, self.length());
            let wanted = offset..length.min(offset + most as u64);
            let covering =
                Some(Blocks::covering(&wanted, length)).filter(|_| !wanted.is_empty()).ok_or_else(failing)?;
            let bytes = (covering.end - covering.start) as usize;
            let memory = disk.budget.reserve(bytes, Purpose::PeersValue).await?;
            let read = move |volume: &dyn Volume| {
                let mut stored = vec![0; bytes];
                volume.open(&value_name(id))?.read_at(&mut stored, covering.start)?;
                Blocks::open(id, &wanted, &mut stored).then_some(stored).ok_or_else(super::damage)
            };
            let bytes = disk.in_turn(&disk.reads, read).await.ok_or_else(failing)?.map_err(|error| {
                disk.report(&error);
                self.is_damaged.store(true, Relaxed);
                failing()
            })?;
            Ok(Record::reserved_or_inline(RecordHead::new(&[]), bytes, Some(memory)))
        })
    }
}

pub(super) struct FileSink {
    disk: Arc<Disk>,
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
    pub fn new(disk: Arc<Disk>) -> Self {
        Self { disk, open: None }
    }
}

impl Open {
    async fn write(&mut self, disk: &Disk, bytes: Vec<u8>, is_last: bool) -> Result<(), Failure> {
        disk.take_room_for_file(bytes.len() as u64).await?;
        let offset = self.value.bytes.fetch_add(bytes.len() as u64, Relaxed);
        let (value, file) = (self.value.clone(), self.file.take());
        // Synced as it goes, so that the last sync is short however long the value is.
        let syncs = is_last || (offset / WRITE_AT_ONCE as u64) % 256 == 255;
        let write = move |volume: &dyn Volume| {
            let file = file.map_or_else(|| volume.create(&value_name(value.id)), Ok)?;
            file.write_at(&bytes, offset)?;
            syncs.then(|| file.sync()).transpose()?;
            is_last.then(|| volume.sync()).transpose().map(|_| file)
        };
        let written = disk.in_turn(&disk.file_writes, write).await.ok_or_else(failing)?;
        self.file = Some(written.inspect_err(|error| disk.report(error)).map_err(|_| failing())?);
        self.value.length.store(self.blocks.length(), Relaxed);
        Ok(())
    }
}

impl StreamSink for FileSink {
    fn append<'a>(&'a mut self, mut bytes: &'a [u8]) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            let open = match &mut self.open {
                Some(open) => open,
                None => {
                    let _memory = self.disk.budget.reserve(2 * WRITE_AT_ONCE, Purpose::Value).await?;
                    let id = self.disk.next_file.fetch_add(1, Relaxed);
                    let value = ValueFile::new(Arc::downgrade(&self.disk), (id, 0));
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
