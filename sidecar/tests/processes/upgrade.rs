//! Today's build beside the last release, which `e2e/released/build` makes from this repository's history.

use std::path::PathBuf;

use peerfill_e2e::{Call, Endpoint, Mix, Origin, Ring, Traffic, eventually, released};
use serde_json::json;

use crate::programs::program;
use crate::support::*;
use crate::tiers::book::Book;
use crate::tiers::bucket::{heavy_bucket_ring_of, replace_ring, uploaded};

const CLIENTS: &[&str] = &["old-client", "new-client"];
/// Between changes, so that traffic meets every mix of releases.
const READS_BETWEEN: u64 = 300;
const SETTINGS: &str = "copies: 2\ngroups: [{origin: 'ORIGIN'}, {name: plain}]\n";
const LARGE: &str = "/groups/plain/cache/large";

struct Release {
    program: PathBuf,
    is_the_last: bool,
}

impl Release {
    fn last() -> Self {
        Self { program: released::programs().join("peerfill"), is_the_last: true }
    }

    fn today() -> Self {
        Self { program: program(), is_the_last: false }
    }

    /// The last release is built with its commit in its version, after a plus.
    async fn assert_is_run_by(&self, ring: &Ring, name: &str) {
        let page = ring[name].admin.get("/metrics").await.text();
        let build = page.lines().find(|line| line.starts_with("peerfill_build_info")).unwrap();
        assert_eq!(build.contains('+'), self.is_the_last, "{name}: {build}");
    }
}

/// State other than small values, which each release must take over from the other and go on with.
struct OtherState {
    lock_token: String,
    count: u64,
}

impl OtherState {
    async fn make(ring: &Ring) -> Self {
        let entry = &ring[CLIENTS[0]];
        let lock = entry.post("/groups/plain/locks/held", json!({"ttl": "1h"})).await.has_status(200).json();
        Self::ask_limit(entry).await.has_status(200);
        // Too large for the disk's log, so it has a file of its own and moves as a stream.
        entry.put(LARGE, pattern(3 << 20)).await.has_status(204);
        Self { lock_token: lock["token"].as_str().unwrap().to_owned(), count: 0 }
    }

    fn ask_limit(entry: &Endpoint) -> Call {
        entry.post("/groups/plain/ratelimit/spent", json!({"limit": 1, "window": "1h"}))
    }

    async fn assert_is_kept(&mut self, ring: &Ring) {
        for (entry, other) in [(&ring[CLIENTS[0]], &ring[CLIENTS[1]]), (&ring[CLIENTS[1]], &ring[CLIENTS[0]])] {
            let extend = entry.put("/groups/plain/locks/held", json!({"ttl": "1h"}).to_string());
            extend.header("X-Lock-Token", &self.lock_token).await.has_status(200);
            Self::ask_limit(entry).await.has_status(429);
            entry.get(LARGE).await.has_hit(pattern(3 << 20));
            self.count += 1;
            assert_eq!(entry.post("/groups/plain/counters/visits", "").await.json()["value"], self.count);

            // One release grants the other a near copy, or invalidates it.
            entry.put("/groups/plain/cache/tagged", "v").header("X-Tags", "t").await.has_status(204);
            other.make_near("/groups/plain/cache/tagged").await;
            entry.delete("/groups/plain/tags/t").await.has_status(204);
            other.get("/groups/plain/cache/tagged").await.has_status(404);
        }
    }
}

async fn upgrade_and_roll_back(ring: &mut Ring, origin: &Origin, [last, today]: [Release; 2]) {
    ring.give_disks(THREE);
    ring.use_program(&last.program);
    ring.form(THREE).await;
    for (name, release) in CLIENTS.iter().zip([&last, &today]) {
        ring.use_program(&release.program);
        ring.start(name).await;
        release.assert_is_run_by(ring, name).await;
    }
    ring.settle().await;
    let dataset = warm(&ring.entries(CLIENTS), origin, 2000, 1000).await;
    let mut other_state = OtherState::make(ring).await;
    let traffic = Traffic::start(&dataset, &ring.entries(CLIENTS), Mix::default());

    for release in [&today, &last] {
        ring.use_program(&release.program);
        for name in THREE {
            traffic.wait_for_reads(READS_BETWEEN).await;
            ring.restart_warm(name).await;
            release.assert_is_run_by(ring, name).await;
            assert!(ring[name].metric("disk_revived_entries_total").await > 0, "{name} made no use of its disk");
            other_state.assert_is_kept(ring).await;
        }
    }
    let report = traffic.stop().await;
    assert!(report.is_clean() && report.writes > 0, "{report:#?}");
    assert_still_warm(&ring.entries(CLIENTS), origin, &dataset).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn with_every_tier_an_upgrade_and_a_rollback_cost_no_failure_no_load_and_no_stale_read() {
    let releases = [Release::last(), Release::today()];
    let (mut ring, origin, _s3) = heavy_bucket_ring_of(&[], SETTINGS).await;
    upgrade_and_roll_back(&mut ring, &origin, releases).await;
}

/// A bucket would hide an entry that a move between releases has lost.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn with_no_bucket_they_cost_none_either() {
    let releases = [Release::last(), Release::today()];
    let (mut ring, origin) = heavy_ring_of(&[], SETTINGS).await;
    upgrade_and_roll_back(&mut ring, &origin, releases).await;
}

#[tokio::test]
async fn each_release_keeps_the_others_copies_through_a_crash() {
    let last = Release::last();
    let today = Release::today();
    for (crashing, surviving) in [(&last, &today), (&today, &last)] {
        let (mut ring, _) = ring_of(&[], "copies: 2\ngroups: [{mode: partitioned}]").await;
        ring.publish(THREE);
        for (name, release) in THREE.iter().zip([surviving, surviving, crashing]) {
            ring.use_program(&release.program);
            ring.start(name).await;
        }
        ring.settle().await;
        let mut book = Book::write(&ring["c"], 200, 500).await;
        book.change(&ring["a"]).await;
        ring.kill("c");
        ring.change_to(&["a", "b"]).await;
        book.assert_whole(&ring["a"]).await;
    }
}

#[tokio::test]
async fn in_a_mixed_ring_todays_node_waits_out_a_crash_and_delivers_what_it_queued() {
    let settings = |default, hasty| {
        format!("copies: 2\ngroups: [{{mode: partitioned{default}}}, {{name: hasty, mode: partitioned{hasty}}}]")
    };
    let last = Release::last();
    let today = Release::today();
    for crashing in [&last, &today] {
        let (mut ring, _) = ring_of(&[], &settings("", "")).await;
        ring.publish(THREE);
        // The last release refuses a file with `writeWait`.
        let todays_settings = ring.write("today.yaml", &settings(", writeWait: 1h", ", writeWait: 0s"));
        let launch = ring.launch("a").flag("--config", todays_settings);
        ring.start_as(launch).await;
        for (name, release) in [("b", &last), ("c", crashing)] {
            ring.use_program(&release.program);
            ring.start(name).await;
        }
        ring.settle().await;
        let entry = ring["a"].app.clone();
        let mut book = Book::write(&entry, 400, 500).await;
        let [deleted] = targets_of(&entry, "hasty", "c").await;
        entry.put(&deleted, "old").await.has_status(204);
        ring.kill("c");
        wait_until_missed(&ring, &["a", "b"], "c").await;

        entry.delete(&deleted).await.has_code("queued");
        let fail_over = async {
            eventually("writes wait", async || ring["a"].metric("waiting_writes").await > 0).await;
            ring.publish(&["a", "b"]);
        };
        tokio::join!(book.change(&entry), fail_over);
        ring.settle().await;
        book.assert_whole(&ring["b"]).await;
        ring["b"].get(&deleted).await.has_status(404);
    }
}

#[tokio::test]
async fn each_release_starts_warm_from_a_bucket_that_the_other_has_written() {
    let last = Release::last();
    let today = Release::today();
    let (mut ring, _, _s3) = heavy_bucket_ring_of(&[], "groups: [{mode: partitioned}]").await;
    ring.use_program(&last.program);
    ring.form(&["a", "b"]).await;
    let mut book = Book::write(&ring["a"], 200, 500).await;
    for (release, name) in [(&today, "x"), (&last, "y")] {
        book.change(&ring[&ring.running()[0]]).await;
        uploaded(&ring).await;
        ring.use_program(&release.program);
        replace_ring(&mut ring, &[name]).await;
        release.assert_is_run_by(&ring, name).await;
        book.assert_whole(&ring[name]).await;
    }
}
