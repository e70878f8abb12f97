//! Origins that fail, dawdle and hang up.

use std::time::Duration;

use peerfill_e2e::{Answer, Delivery, Origin, Ports};

use crate::support::*;

#[tokio::test]
async fn an_origins_404_and_410_are_404_and_its_other_refusals_are_502() {
    let (ring, origin) = ring_of(&["a", "b"], LOADING).await;
    for key in own_and_remote_keys(&ring).await {
        for (from_origin, to_caller) in [(404, 404), (410, 404), (206, 502), (302, 502), (403, 502), (503, 502)] {
            origin.answer(&key, Answer::status(from_origin).header("Location", "/elsewhere"));
            ring["a"].get(&path(&key)).await.has_error(to_caller);
            ring["a"].head(&path(&key)).await.has_status(404);
            ring["a"].delete(&path(&key)).await.has_status(204);
        }
    }
    assert_eq!(origin.loads("elsewhere"), 0, "a redirect is not followed");
}

#[tokio::test]
async fn an_origin_that_is_down_causes_502_until_it_is_back() {
    let mut ports = Ports::claim();
    let address = ports.take();
    let (ring, _) = ring_of(&["a"], &format!("groups: [{{origin: 'http://{address}'}}]")).await;
    ring["a"].get("/cache/k").await.has_error(502);
    let _origin = Origin::start(address).await.unwrap();
    ring["a"].get("/cache/k").await.has_miss(Origin::usual_value("k"));
}

#[tokio::test]
async fn the_time_out_bounds_silence_and_not_the_whole_load() {
    let (ring, origin) = ring_of(&["a", "b"], "groups: [{origin: 'ORIGIN', timeout: 1500ms}]").await;
    let [stalled, trickled] = ring["a"].keys_of("b").await;
    origin.answer(&stalled, Answer::value("0123456789").delivered(Delivery::Stall));
    origin.answer(&trickled, Answer::value("0123456789").delivered(Delivery::Trickle(Duration::from_millis(250))));

    let (silent, slow) = tokio::join!(ring["a"].get(&path(&stalled)).send(), ring["a"].get(&path(&trickled)));
    assert!(silent.is_err(), "the first half was streamed, so the rest must be cut: {silent:?}");
    slow.has_miss("0123456789");
    ring["a"].head(&path(&stalled)).await.has_status(404);
}

#[tokio::test]
async fn the_load_time_out_ends_a_load_that_is_never_silent() {
    let (ring, origin) = ring_of(&["a"], "groups: [{origin: 'ORIGIN', loadTimeout: 1s}]").await;
    origin.answer("k", Answer::value("0123456789").delivered(Delivery::Trickle(Duration::from_millis(400))));
    // With a range and no length, the caller waits for the whole value, and so can be told why it failed.
    let reply = ring["a"].get("/cache/k").header("Range", "bytes=0-").await.has_error(504);
    assert!(reply.text().contains("loadTimeout"), "{reply:?}");
}

#[tokio::test]
async fn an_origin_that_closes_idle_connections_costs_no_error() {
    let (ring, origin) = ring_of(&["a"], LOADING).await;
    origin.answer_by(|key| Some(Answer::value(Origin::usual_value(key)).after(Duration::from_millis(50))));
    // Several idle connections, so that a retry on the next one would be hung up on too.
    warm(&ring.entries(&["a"]), &origin, 64, 0).await;
    origin.hang_up_on_reuse();
    for key in (0..10).map(|n| n.to_string()) {
        ring["a"].get(&path(&key)).await.has_miss(Origin::usual_value(&key));
        assert_eq!(origin.loads(&key), 1);
    }
    assert!(origin.hang_ups() > 0, "no connection was kept alive");
}
