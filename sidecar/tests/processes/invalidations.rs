//! Deletes, purges and flushes that the ring cannot take now, and that the node which was asked delivers later.

use peerfill_e2e::{Ring, eventually};

use crate::support::*;

const HASTY: &str = "groups: [{writeWait: 0s, mode: partitioned}, {name: other, writeWait: 0s, mode: partitioned}]\n";

/// Values of `c`: one for each kind of invalidation, and one that none of them names.
struct Values {
    deleted: String,
    tagged: String,
    flushed: String,
    kept: String,
}

impl Values {
    async fn write(ring: &Ring) -> Self {
        let [deleted, tagged, kept] = targets_of(&ring["a"], "default", "c").await;
        let [flushed] = targets_of(&ring["a"], "other", "c").await;
        for target in [&deleted, &flushed, &kept] {
            ring["a"].put(target, "old").await.has_status(204);
        }
        ring["a"].put(&tagged, "old").header("X-Tags", "t").await.has_status(204);
        Self { deleted, tagged, flushed, kept }
    }

    /// `c` must be unreachable.
    async fn queue_invalidations(&self, ring: &Ring, entry: &str) {
        wait_until_missed(ring, &[entry], "c").await;
        let node = &ring[entry];
        node.delete(&self.deleted).await.has_code("queued");
        node.delete("/tags/t").await.has_code("queued");
        node.post("/groups/other/flush", "").await.has_code("queued");
        assert_eq!(node.metric("queued_invalidations_total").await, 3);
        assert_eq!(node.metric("pending_invalidations").await, 3);
        assert_eq!(node.view().await["settled"], false);
    }

    async fn assert_delivered(&self, ring: &Ring) {
        ring.settle().await;
        for name in ring.running() {
            let node = &ring[&name];
            for target in [&self.deleted, &self.tagged, &self.flushed] {
                node.get(target).await.has_error(404);
            }
            node.get(&self.kept).await.has_hit("old");
            for metric in ["pending_invalidations", "widened_invalidations_total"] {
                assert_eq!(node.metric(metric).await, 0, "{metric} of {name}");
            }
        }
    }
}

#[tokio::test]
async fn an_invalidated_value_does_not_come_back_from_a_thawed_owner() {
    let (mut ring, _) = ring_of(THREE, HASTY).await;
    let values = Values::write(&ring).await;
    ring.freeze("c");
    values.queue_invalidations(&ring, "a").await;
    ring.thaw("c");
    values.assert_delivered(&ring).await;
}

#[tokio::test]
async fn an_invalidated_value_does_not_come_back_from_a_replica() {
    let (mut ring, _) = ring_of(THREE, &format!("{HASTY}copies: 2")).await;
    let values = Values::write(&ring).await;
    ring.kill("c");
    values.queue_invalidations(&ring, "a").await;
    ring.publish(&["a", "b"]);
    values.assert_delivered(&ring).await;
}

#[tokio::test]
async fn an_invalidated_value_does_not_come_back_from_a_disk() {
    let (mut ring, _) = ring_of(&[], &format!("{HASTY}disk: {{sync: always}}")).await;
    ring.give_disks(THREE);
    ring.form(THREE).await;
    let values = Values::write(&ring).await;
    ring.kill("c");
    values.queue_invalidations(&ring, "a").await;
    ring.start("c").await;
    values.assert_delivered(&ring).await;
}

#[tokio::test]
async fn a_node_that_stops_delivers_its_queue_first() {
    let (mut ring, _) = ring_of(THREE, HASTY).await;
    ring.start("client").await;
    ring.settle().await;
    let values = Values::write(&ring).await;
    ring.freeze("c");
    values.queue_invalidations(&ring, "client").await;
    ring.terminate("client");
    let has_begun_to_stop = async || !ring["client"].get("/ready").send().await.is_ok_and(|reply| reply.status == 200);
    eventually("it is stopping", has_begun_to_stop).await;
    ring.thaw("c");
    ring.expect_clean_exit("client").await;
    values.assert_delivered(&ring).await;
}

#[tokio::test]
async fn an_invalidation_whose_caller_leaves_while_it_waits_is_queued() {
    let (mut ring, _) = ring_of(THREE, &HASTY.replace("0s", "1h")).await;
    let values = Values::write(&ring).await;
    ring.freeze("c");
    wait_until_missed(&ring, &["a"], "c").await;
    let mut callers = Vec::new();
    for request in [&format!("DELETE {}", values.deleted), "DELETE /tags/t", "POST /groups/other/flush"] {
        callers.push(ring["a"].open(format!("{request} HTTP/1.1\r\nHost: x\r\n\r\n")).await.unwrap());
    }
    wait_for_metric(&ring["a"], "waiting_writes", 3).await;
    drop(callers);
    wait_for_metric(&ring["a"], "pending_invalidations", 3).await;
    ring.thaw("c");
    values.assert_delivered(&ring).await;
}

#[tokio::test]
async fn a_full_queue_becomes_a_flush_of_the_group() {
    const MEMORY: usize = 48 << 20;
    const KEY: usize = 1000;
    let (mut ring, _) = ring_of(THREE, &format!("{HASTY}memory: 48Mi")).await;
    let values = Values::write(&ring).await;
    ring.freeze("c");
    wait_until_missed(&ring, &["a"], "c").await;
    let a = &ring["a"];
    let mut keys = (0..).map(|number| format!("{number:0KEY$}"));
    let mut queued = 0;
    while a.metric("widened_invalidations_total").await == 0 {
        assert!(queued * KEY <= MEMORY / 64, "{queued} deletes are queued");
        for key in keys.by_ref().take(100) {
            let reply = a.delete(&path(&key)).await;
            if reply.status != 204 {
                reply.has_code("queued");
                queued += 1;
            }
        }
    }
    assert!(a.metric("pending_invalidations").await < queued as u64);

    ring.thaw("c");
    ring.settle().await;
    ring["b"].get(&values.kept).await.has_error(404);
    ring["b"].get(&values.flushed).await.has_hit("old");
}

#[tokio::test]
async fn a_delete_with_a_condition_is_not_queued() {
    let (mut ring, _) = ring_of(THREE, HASTY).await;
    let [target] = targets_of(&ring["a"], "default", "c").await;
    let written = ring["a"].put(&target, "old").await.has_status(204);
    ring.freeze("c");
    wait_until_missed(&ring, &["a"], "c").await;
    ring["a"].delete(&target).header("If-Match", written.header("ETag").unwrap()).await.has_code("unavailable");
    ring.thaw("c");
    ring.settle().await;
    ring["a"].get(&target).await.has_hit("old");
    assert_eq!(ring["a"].metric("queued_invalidations_total").await, 0);
}

#[tokio::test]
async fn nothing_is_queued_where_nothing_may_be_evicted() {
    let (mut ring, _) = ring_of(THREE, &format!("{HASTY}eviction: none")).await;
    let values = Values::write(&ring).await;
    ring.freeze("c");
    wait_until_missed(&ring, &["a"], "c").await;
    ring["a"].delete(&values.deleted).await.has_code("unavailable");
    assert_ne!(ring["a"].delete("/tags/t").await.has_error(503).json()["code"], "queued");
    ring.thaw("c");
    ring.settle().await;
    ring["a"].get(&values.deleted).await.has_hit("old");
    assert_eq!(ring["a"].metric("queued_invalidations_total").await, 0);
}
