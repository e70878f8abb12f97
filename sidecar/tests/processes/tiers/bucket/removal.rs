//! A group that has been removed leaves nothing in the bucket.

use peerfill_e2e::{Answer, Gate};

use super::*;

const KEY: &str = "/groups/removed/cache/k";

fn settings(has_the_group: bool) -> String {
    let group = if has_the_group { ", {name: removed}" } else { "" };
    format!("{}groups: [{{name: kept}}{group}]", in_the_bucket("collectInterval: 1s"))
}

async fn bytes_of_values(s3: &S3) -> u64 {
    s3.bucket.objects().await.iter().filter(|object| object.name.starts_with("values/")).map(|it| it.size).sum()
}

#[tokio::test]
async fn a_group_that_is_declared_again_starts_empty_whether_or_not_the_ring_ran_when_it_was_removed() {
    let members = &["a", "b"];
    for is_stopped in [false, true] {
        let (mut ring, _, s3) = bucket_ring_of(members, &settings(true)).await;
        ring["a"].put(KEY, pattern(MIB)).await.has_status(204);
        ring["a"].put("/groups/kept/cache/k", "kept").await.has_status(204);
        uploaded(&ring).await;
        assert!(bytes_of_values(&s3).await > 0);

        if is_stopped {
            stop_all(&mut ring).await;
            ring.write("settings.yaml", &settings(false));
            ring.form(members).await;
        } else {
            change_settings(&ring, members, &settings(false)).await;
        }
        eventually("its value has left the bucket", async || bytes_of_values(&s3).await == 0).await;
        let has_logged = |name: &&str| ring[name].process.log().contains("its values are dropped");
        eventually("it is logged", async || members.iter().any(has_logged)).await;
        change_settings(&ring, members, &settings(true)).await;
        ring["a"].get(KEY).await.has_code("not_found");

        replace_ring(&mut ring, &["x"]).await;
        ring["x"].get(KEY).await.has_code("not_found");
        ring["x"].get("/groups/kept/cache/k").await.has_hit("kept");
    }
}

#[tokio::test]
async fn a_member_that_starts_with_older_settings_leaves_the_others_group_in_the_bucket() {
    let (mut ring, _, s3) = bucket_ring_of(&["a"], &settings(true)).await;
    ring["a"].put(KEY, pattern(MIB)).await.has_status(204);
    uploaded(&ring).await;
    let launch = ring.launch("b").flag("--config", ring.write("older.yaml", &settings(false)));
    ring.start_as(launch).await;
    ring.change_to(&["a", "b"]).await;
    // Time for it to look at the bucket's groups.
    tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    assert!(s3.bucket.objects().await.iter().filter(|object| object.name.starts_with("groups/")).count() == 2);
    replace_ring(&mut ring, &["x"]).await;
    ring["x"].get(KEY).await.has_hit(pattern(MIB));
}

#[tokio::test]
async fn a_removed_group_gives_its_memory_back_and_a_load_that_was_running_stores_nothing() {
    let with_origin = settings(true).replace("name: removed", "name: removed, origin: 'ORIGIN'");
    let (mut ring, origin, _s3) = bucket_ring_of(&[], &format!("{with_origin}\ndisk: {{}}")).await;
    ring.give_disks(&["a"]);
    ring.form(&["a"]).await;
    ring["a"].put("/groups/removed/cache/written", pattern(MIB / 2)).await.has_status(204);
    let gate = Gate::default();
    origin.answer("k", Answer::value("old").behind(&gate));
    let load = in_background(ring["a"].get(KEY));
    eventually("the load has begun", async || origin.loads("k") == 1).await;

    change_settings(&ring, &["a"], &settings(false)).await;
    gate.open();
    load.await.unwrap().has_miss("old");
    for gauge in ["memory_stored_bytes", "disk_entries", "bucket_pending_entries"] {
        assert_eq!(ring["a"].metric(gauge).await, 0, "{gauge}");
    }
    ring["a"].process.wait_for_log(r#"group="removed" in_memory=1 on_disk=1"#).await;
}
