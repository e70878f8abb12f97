//! A streamed value on the disk. It becomes an entry, whole and synced, when a frame of the log names it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use futures_util::future::BoxFuture;

use super::device::Device;
use super::failures::{damage, failing};
use super::frame::value_name;
use super::volume::Volume;
use crate::blocks::Blocks;
use crate::budget::Purpose;
use crate::failure::Failure;
use crate::head::RecordHead;
use crate::record::{Record, StreamedValue};
use crate::streamed::PIECE_BYTES;

/// A file from an earlier process is checked whole before its first byte is served, up to this length.
const CHECKED_WHOLE: u64 = 64 << 20;

pub(crate) struct ValueFile {
    device: Weak<Device>,
    id: u64,
    /// Of the value, as far as it can be read.
    length: AtomicU64,
    /// What it counts for against `disk.size`.
    bytes: AtomicU64,
    is_checked: AtomicBool,
    is_damaged: AtomicBool,
}

impl ValueFile {
    pub(super) fn new(device: Weak<Device>, (id, length): (u64, u64)) -> Arc<Self> {
        let bytes = Blocks::stored_length(length).into();
        let is_checked = (length == 0).into();
        Arc::new(Self { device, id, length: length.into(), bytes, is_checked, is_damaged: false.into() })
    }

    pub(super) fn name(&self) -> (u64, u64) {
        (self.id, self.length())
    }

    pub(super) fn stored_length(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Counts more bytes of the file, and returns the offset at which they go.
    pub(super) fn grow_by(&self, bytes: u64) -> u64 {
        self.bytes.fetch_add(bytes, Relaxed)
    }

    pub(super) fn set_length(&self, length: u64) {
        self.length.store(length, Relaxed);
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
        self.device.upgrade().inspect(|device| device.unwanted_files.lock().push((self.id, self.stored_length())));
    }
}

impl StreamedValue for ValueFile {
    fn length(&self) -> u64 {
        self.length.load(Relaxed)
    }

    fn read_at(&self, offset: u64, most: usize) -> BoxFuture<'_, Result<Record, Failure>> {
        Box::pin(async move {
            let device = self.device.upgrade().ok_or_else(failing)?;
            let id = self.id;
            let length = self.length();
            let wanted = offset..length.min(offset + most as u64);
            let covering =
                Some(Blocks::covering(&wanted, length)).filter(|_| !wanted.is_empty()).ok_or_else(failing)?;
            let bytes = (covering.end - covering.start) as usize;
            let memory = device.budget.reserve(bytes, Purpose::PeersValue).await?;
            let read = move |volume: &dyn Volume| {
                let mut stored = vec![0; bytes];
                volume.open(&value_name(id))?.read_at(&mut stored, covering.start)?;
                Blocks::open(id, &wanted, &mut stored).then_some(stored).ok_or_else(damage)
            };
            let bytes = device.in_turn(&device.reads, read).await.ok_or_else(failing)?.map_err(|error| {
                device.report(&error);
                self.is_damaged.store(true, Relaxed);
                failing()
            })?;
            Ok(Record::reserved_or_inline(RecordHead::new(&[]), bytes, Some(memory)))
        })
    }
}
