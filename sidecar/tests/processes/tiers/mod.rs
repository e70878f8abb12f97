//! The tiers below memory.

pub(crate) mod book;
pub(crate) mod bucket;
mod conditions;
mod disk;
mod flush;
mod formats;
mod groups;
mod read_modify_write;

use peerfill_e2e::{Endpoint, Node, Ring};
use serde_json::Value;

use crate::support::*;

const MIB: usize = 1 << 20;
/// The least memory, and values of three times that.
const TIGHT: &str = "memory: 32Mi\nmaxValueSize: 128Mi\n";
const LARGE: usize = 96 * MIB + 17;
/// For a test that restarts often and is not about near copies: no start holds writes back.
const PARTITIONED: &str = "groups: [{mode: partitioned}]\n";

#[track_caller]
fn assert_within_tight_memory(node: &Node) {
    let peak = node.process.peak_memory().unwrap() as f64 / MIB as f64;
    assert!(peak <= 32.0, "the peak of {:?} is {peak:.1} MiB", node.app);
}

async fn assert_ranges(entry: &Endpoint, key: &str, value: &[u8]) {
    let length = value.len();
    let middle = value.len() / 2 + 3;
    for (range, bytes) in [
        ("0-9".to_owned(), 0..10),
        (format!("{middle}-{}", middle + 2 * MIB), middle..middle + 2 * MIB + 1),
        ("-7".to_owned(), length - 7..length),
    ] {
        let reply = entry.get(&path(key)).header("Range", &format!("bytes={range}")).await.has_status(206);
        let reply = reply.has_header("Content-Range", &format!("bytes {}-{}/{length}", bytes.start, bytes.end - 1));
        assert!(reply.body == value[bytes], "bytes {range}: {reply:?}");
    }
    entry.get(&path(key)).header("Range", &format!("bytes={length}-")).await.has_status(416);
}

/// Kills a member and starts it again, under the same membership.
async fn crash_and_restart(ring: &mut Ring, name: &str) {
    ring.kill(name);
    ring.start(name).await;
    ring.settle().await;
}

/// SIGTERM to every node, with no new membership.
async fn stop_all(ring: &mut Ring) {
    let names = ring.running();
    names.iter().for_each(|name| ring.terminate(name));
    for name in &names {
        ring.expect_clean_exit(name).await;
    }
}

fn in_cluster(membership: &Value, cluster: &str) -> Value {
    let mut membership = membership.clone();
    membership["cluster"] = cluster.into();
    membership
}
