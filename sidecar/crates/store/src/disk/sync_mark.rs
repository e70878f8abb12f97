//! A record, apart from the log, of how far the log has been synced.
//!
//! The log alone cannot tell a write that a power cut tore from an end that was cut off later, as by a repair tool. After
//! the first, what came before still counts. After the second, it may have been replaced or deleted.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::context::Context;
use super::frame::Position;
use super::volume::{Volume, offload, publish_from};

pub(super) const FILE: &str = "synced";
const DRAFT: &str = "synced.draft";
const VERSION: u8 = 1;
const MARK_EVERY: Duration = Duration::from_secs(1);

fn encode(disk: u64, synced: Position) -> Vec<u8> {
    let mark = [&[VERSION][..], &synced.segment.to_le_bytes(), &synced.offset.to_le_bytes()].concat();
    [&mark[..], &xxh3_64_with_seed(&mark, disk).to_le_bytes()].concat()
}

/// `None` if it is damaged, or of another version.
pub(super) fn decode(disk: u64, bytes: &[u8]) -> Option<Position> {
    let number = |at: usize| Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
    Some(Position { segment: number(1)?, offset: number(5)? }).filter(|synced| encode(disk, *synced) == bytes)
}

pub(super) fn remove(volume: &dyn Volume) -> io::Result<()> {
    volume.remove(FILE).and_then(|()| volume.sync())
}

/// No write waits for this.
pub(super) async fn keep_marking(disk: Arc<Context>) {
    let mut marked = Position::default();
    loop {
        sleep(MARK_EVERY).await;
        let synced = disk.state.lock().log.synced;
        let bytes = encode(disk.id, synced);
        let publish = move |volume: &dyn Volume| publish_from(DRAFT, volume, FILE, &bytes);
        // After a failure the older mark is still true, and the log's own writes report what is wrong with the volume.
        if synced != marked && offload(&disk.device.volume, publish).await.is_ok() {
            marked = synced;
        }
    }
}
