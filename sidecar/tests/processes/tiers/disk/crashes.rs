//! kill -9 under writes, in each sync mode.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use peerfill_e2e::eventually;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tokio::time::sleep;

use super::*;

const WRITERS: usize = 8;
const KEYS_EACH: usize = 12;
const ABOUT_A_SECOND: Duration = Duration::from_millis(1250);

/// One key's history. `None` is no value.
struct Key {
    number: usize,
    versions: usize,
    acknowledged: Option<usize>,
    /// The write that was cut off, which may or may not have been made.
    unanswered: Option<Option<usize>>,
    written_at: Option<Instant>,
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
        (self.unanswered, self.written_at) = (Some(version), Some(Instant::now()));
        let call = version.map_or_else(|| entry.delete(&target), |version| entry.put(&target, self.value(version)));
        let Ok(reply) = call.send().await else { return false };
        reply.has_status(204);
        (self.acknowledged, self.unanswered, self.written_at) = (version, None, Some(Instant::now()));
        true
    }

    /// A write since `unsafe_since` may be lost, which is a miss and never the value before it.
    async fn check(&mut self, entry: &Endpoint, unsafe_since: Option<Instant>, round: usize) {
        let reply = entry.get(&path(&Book::key(self.number))).await;
        let may_be_lost = self.written_at.take().zip(unsafe_since).is_some_and(|(written, since)| written >= since);
        let allowed = [Some(self.acknowledged), self.unanswered.take(), may_be_lost.then_some(None)];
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
async fn kill_under_writes(sync: &str, rounds: usize, may_lose: Option<Duration>) {
    let (mut ring, _) = heavy_disk_ring_of(&["a"], &format!("{PARTITIONED}disk: {{size: 32Mi, sync: {sync}}}")).await;
    let key = |number| Key { number, versions: 0, acknowledged: None, unanswered: None, written_at: None };
    let (mut keys, mut random) = ((0..WRITERS * KEYS_EACH).map(key).collect::<Vec<_>>(), SmallRng::seed_from_u64(1));
    for round in 0..rounds {
        let entry = ring["a"].app.clone();
        let millis = if round % 100 == 10 { 2000 } else { random.random_range(2..30) };
        let writers =
            join_all(keys.chunks_mut(KEYS_EACH).map(|keys| keep_writing(&entry, keys, random.random::<u32>().into())));
        let (_, killed) = tokio::join!(writers, async {
            entry.put("/cache/taking-writes", "").await.has_status(204);
            sleep(Duration::from_millis(millis)).await;
            let killed = Instant::now();
            ring.kill("a");
            killed
        });

        ring.start("a").await;
        eventually("it is ready", async || ring["a"].get("/ready").await.status == 200).await;
        let (entry, unsafe_since) = (&ring["a"].app, may_lose.map(|time| killed - time));
        join_all(keys.chunks_mut(KEYS_EACH).map(async |keys| {
            for key in keys {
                key.check(entry, unsafe_since, round).await;
            }
        }))
        .await;
    }
    let writes: usize = keys.iter().map(|key| key.versions).sum();
    assert!(writes > 2 * WRITERS * rounds, "only {writes} writes were sent, so the kills hit an idle node");
}

#[tokio::test]
async fn with_sync_always_200_kills_lose_no_acknowledged_write() {
    kill_under_writes("always", 200, None).await;
}

#[tokio::test]
async fn with_sync_periodic_200_kills_lose_a_second_at_most() {
    kill_under_writes("periodic", 200, Some(ABOUT_A_SECOND)).await;
}

#[tokio::test]
async fn with_sync_os_a_kill_loses_no_more_since_the_kernel_lives_on() {
    kill_under_writes("os", 20, Some(ABOUT_A_SECOND)).await;
}
