//! Sharing out the limit on open files, so that callers cannot take those that the node needs for its own work.

use peerfill_crds::Settings;
use rustix::process::{Resource, getrlimit};

use crate::front::ConnectionLimits;

/// Listeners, the runtime's own, and the files that are read now and then.
const ALWAYS: usize = 64;
/// The disk keeps each segment open. Small entries end a segment early, so there may be this many more than its size needs.
const SPARE_SEGMENTS: usize = 96;
const SEGMENT_BYTES: u64 = 64 << 20;
const FOR_THE_BUCKET: usize = 64;
/// Three lanes to each member of the largest ring.
const MOST_TO_PEERS: usize = 3 * peerfill_crds::MAX_MEMBERS;
const MOST_AT_ADMIN: usize = 512;
/// Under a limit that is too low for all of this, callers still get these.
const LEAST_LEFT: usize = 128;

pub(super) struct Descriptors {
    pub(super) callers: ConnectionLimits,
    pub(super) origins: usize,
}

impl Descriptors {
    pub(super) fn of_this_process(settings: &Settings) -> Self {
        let limit = getrlimit(Resource::Nofile).current.and_then(|limit| limit.try_into().ok());
        Self::within(limit.unwrap_or(usize::MAX), settings)
    }

    fn within(limit: usize, settings: &Settings) -> Self {
        let disk = settings.disk.as_ref().map_or(0, |disk| (disk.size().0 / SEGMENT_BYTES) as usize + SPARE_SEGMENTS);
        let bucket = if settings.object_store.is_some() { FOR_THE_BUCKET } else { 0 };
        let left = limit.saturating_sub(ALWAYS + disk + bucket).max(LEAST_LEFT.max(limit / 4));
        let admin = MOST_AT_ADMIN.min(left / 16);
        let to_peers = MOST_TO_PEERS.min(left / 16);
        let origins = left / 8;
        Self { callers: ConnectionLimits { admin, shared: left - admin - to_peers - origins }, origins }
    }
}
