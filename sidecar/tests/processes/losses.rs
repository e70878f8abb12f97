//! Nothing is dropped in silence.

use peerfill_e2e::{Answer, Delivery, Gate, Origin, eventually};

use crate::support::*;

#[tokio::test]
async fn a_load_that_is_not_stored_is_counted_by_its_reason_and_a_limit_is_logged() {
    let (ring, origin) = ring_of(&["a"], &format!("{LOADING}maxValueSize: 64Ki")).await;
    let unstored = async |reason| ring["a"].metric(&format!(r#"unstored_loads_total{{reason="{reason}"}}"#)).await;
    let tags: Vec<_> = (0..65).map(|number| format!("t{number}")).collect();
    let large = Answer::value(pattern(65 << 10));
    for (key, answer, reason, count) in [
        ("private", Answer::value("v").header("Cache-Control", "no-store"), "uncacheable", 1),
        ("tagged", Answer::value("v").header("Surrogate-Key", &tags.join(" ")), "tags", 1),
        ("announced", large.clone(), "too_large", 1),
        ("chunked", large.delivered(Delivery::Trickle(Default::default())), "too_large", 2),
    ] {
        origin.answer(key, answer);
        ring["a"].get(&path(key)).await.has_status(200);
        eventually(&format!("{key} is counted"), async || unstored(reason).await == count).await;
    }
    let gate = Gate::default();
    origin.answer("k", Answer::value("old").behind(&gate));
    let load = begin_load(&ring["a"], &origin, "k").await;
    ring["a"].delete("/cache/k").await.has_status(204);
    gate.open();
    load.await.unwrap().has_miss("old");
    ring["a"].get("/cache/stored").await.has_status(200);
    assert_eq!([unstored("superseded").await, unstored("no_room").await, unstored("uncacheable").await], [1, 0, 1]);

    ring["a"].process.wait_for_log("over 64 tags").await;
    let log = ring["a"].process.wait_for_log("`maxValueSize`").await;
    assert!(!log.contains("tagged"), "{log}");
}

#[tokio::test]
async fn an_origins_head_past_the_limit_names_it() {
    let (ring, origin) = ring_of(&["a"], LOADING).await;
    origin.answer("many", (0..101).fold(Answer::value("v"), |answer, _| answer.header("A", "b")));
    origin.answer("long", Answer::value("v").header("A", &"b".repeat(200 << 10)));
    for key in ["many", "long"] {
        let refusal = ring["a"].get(&path(key)).await.has_code("origin_failed");
        assert!(refusal.text().contains("64 KiB of headers, or over 100 headers"), "{refusal:?}");
    }
}

#[tokio::test]
async fn entries_that_a_smaller_member_has_no_room_for_are_counted() {
    let (mut ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    flood(&ring["a"], "k", 0..300, 256 << 10).await;
    let launch = ring.launch("b").flag("--memory", "64Mi");
    ring.start_as(launch).await;
    ring.change_to(&["b"]).await;
    let lost = ring["b"].metric(r#"handoff_lost_entries_total{reason="no_room"}"#).await;
    assert!(
        lost > 0 && lost + stored_keys(&ring["b"]).await + ring["b"].metric("evictions_total").await >= 300,
        "{lost}"
    );
    ring["b"].process.wait_for_log("was dropped during a handoff").await;
}

#[tokio::test]
async fn a_node_that_cannot_follow_its_settings_is_degraded_until_it_can() {
    let squatter = Origin::start(([127, 0, 0, 1], 0).into()).await.unwrap();
    let port = squatter.address().port();
    let (ring, _) = ring_of(&["a"], &format!("groups: [{{memcachedPort: {port}}}]")).await;
    let has_problem = async |words: &str| {
        let said = [&ring["a"].view().await, &ring["a"].peer.get("/_status").await.json()]
            .map(|it| it["problems"].to_string());
        let page = ring["a"].admin.get("/").await.text();
        said.iter().chain([&page]).all(|text| text.contains(words))
            && !page.contains(">settled<")
            && ring["a"].metric("problems").await == 1
    };
    let is_sound =
        async || ring["a"].metric("problems").await == 0 && ring["a"].admin.get("/").await.text().contains(">settled<");
    eventually("the port is reported", async || has_problem(&format!("memcachedPort {port}")).await).await;
    change_settings(&ring, &["a"], "{}").await;
    eventually("nothing is wrong", is_sound).await;

    ring.write("settings.yaml", "grups: []");
    eventually("the file is reported", async || has_problem("settings file was rejected").await).await;
    ring.write("settings.yaml", "{}");
    eventually("nothing is wrong again", is_sound).await;
}
