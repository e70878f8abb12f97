//! What the node asks of its own process.

use std::fs::File;
use std::os::unix::fs::FileExt;

use peerfill_store::ResidentProbe;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Reads `/proc`. Where there is none, memory is bounded by its count alone.
pub(super) fn resident_probe(release_freed_pages: fn()) -> ResidentProbe {
    let statm = File::open("/proc/self/statm").ok();
    Box::new(move || {
        release_freed_pages();
        let mut text = [0; 128];
        let length = statm.as_ref()?.read_at(&mut text, 0).ok()?;
        let pages: usize = str::from_utf8(&text[..length]).ok()?.split(' ').nth(1)?.parse().ok()?;
        Some(pages * rustix::param::page_size())
    })
}

/// The usual soft limit, 1,024, is too few for a burst of callers.
pub(super) fn raise_descriptor_limit() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}
