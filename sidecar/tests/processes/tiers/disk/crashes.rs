//! kill -9 under writes, in each sync mode.

use std::time::Duration;

use futures_util::future::join_all;
use peerfill_e2e::{eventually, usually_or_in_a_soak};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tokio::time::sleep;

use super::*;

const WRITERS: usize = 8;
const KEYS_EACH: usize = 12;

/// One key's history. `None` is no value.
struct Key {
    number: usize,
    versions: usize,
    acknowledged: Option<usize>,
    /// The write that was cut off, which may or may not have been made.
    unanswered: Option<Option<usize>>,
}

impl Key {
    fn value(&self, version: usize) -> bytes::Bytes {
        let is_a_file = self.number == 0 && version.is_multiple_of(2);
        value_of(self.number, version, if is_a_file { 1200 << 10 } else { [40, 700, 5000, 30_000][version % 4] })
    }

    /// False once the node is gone.
    async fn write(&mut self, entry: &Endpoint, deletes: bool) -> bool {
        let target = path(&Book::key(self.number));
        self.versions += 1;
        let version = (!deletes).then_some(self.versions);
        self.unanswered = Some(version);
        let call = version.map_or_else(|| entry.delete(&target), |version| entry.put(&target, self.value(version)));
        let Ok(reply) = call.send().await else { return false };
        reply.has_status(204);
        self.acknowledged = version;
        self.unanswered = None;
        true
    }

    async fn check(&mut self, entry: &Endpoint, round: usize) {
        let reply = entry.get(&path(&Book::key(self.number))).await;
        let allowed = [Some(self.acknowledged), self.unanswered.take()];
        let found = allowed.into_iter().flatten().find(|version| match version {
            Some(version) => reply.status == 200 && reply.body == self.value(*version),
            None => reply.status == 404,
        });
        let number = self.number;
        self.acknowledged =
            found.unwrap_or_else(|| panic!("round {round}: key {number} is none of {allowed:?}: {reply:?}"));
    }
}

/// After a first write to each of its keys, it leaves half of them to age.
async fn keep_writing(entry: &Endpoint, keys: &mut [Key], seed: u64) {
    let mut random = SmallRng::seed_from_u64(seed);
    for turn in 0.. {
        let key = if turn < keys.len() { (turn + seed as usize) % keys.len() } else { turn % (keys.len() / 2) };
        if !keys[key].write(entry, random.random_ratio(1, 8)).await {
            return;
        }
    }
}

/// The disk is small, so that kills also fall while segments are sealed and reclaimed.
async fn kill_under_writes(sync: &str) {
    let rounds = usually_or_in_a_soak(20, 200);
    let (mut ring, _) = heavy_disk_ring_of(&["a"], &format!("{PARTITIONED}disk: {{size: 32Mi, sync: {sync}}}")).await;
    let key = |number| Key { number, versions: 0, acknowledged: None, unanswered: None };
    let mut keys = (0..WRITERS * KEYS_EACH).map(key).collect::<Vec<_>>();
    let mut random = SmallRng::seed_from_u64(1);
    for round in 0..rounds {
        let entry = ring["a"].app.clone();
        let millis = if round % 100 == 10 { 2000 } else { random.random_range(2..30) };
        let writers =
            join_all(keys.chunks_mut(KEYS_EACH).map(|keys| keep_writing(&entry, keys, random.random::<u32>().into())));
        tokio::join!(writers, async {
            entry.put("/cache/taking-writes", "").await.has_status(204);
            sleep(Duration::from_millis(millis)).await;
            ring.kill("a");
        });

        ring.start("a").await;
        eventually("it is ready", async || ring["a"].get("/ready").await.status == 200).await;
        let entry = &ring["a"].app;
        join_all(keys.chunks_mut(KEYS_EACH).map(async |keys| {
            for key in keys {
                key.check(entry, round).await;
            }
        }))
        .await;
    }
    let writes: usize = keys.iter().map(|key| key.versions).sum();
    assert!(writes > 2 * WRITERS * rounds, "only {writes} writes were sent, so the kills hit an idle node");
}

#[tokio::test]
async fn with_sync_always_a_kill_loses_no_acknowledged_write() {
    kill_under_writes("always").await;
}

#[tokio::test]
async fn with_sync_periodic_a_kill_loses_no_acknowledged_write() {
    kill_under_writes("periodic").await;
}

#[tokio::test]
async fn with_sync_os_a_kill_loses_no_acknowledged_write() {
    kill_under_writes("os").await;
}
