//! Origins that fail, dawdle and hang up.

use std::time::Duration;

use peerfill_e2e::{Answer, Delivery, Origin, Ports};

use crate::support::*;

#[tokio::test]
async fn an_origins_404_and_410_are_404_and_its_other_refusals_are_502() {
    let (ring, origin) = ring_of(&["a", "b"], LOADING).await;
    for key in near_and_far(&ring).await {
        for (from_origin, to_caller) in [(404, 404), (410, 404), (206, 502), (302, 502), (403, 502), (503, 502)] {
            origin.answer(&key, Answer::status(from_origin).header("Location", "/elsewhere"));
            ring["a"].get(&path(&key)).await.has_error(to_caller);
            ring["a"].head(&path(&key)).await.has_status(404);
        }
    }
    assert_eq!(origin.loads("elsewhere"), 0, "a redirect is not followed");
}

#[tokio::test]
async fn an_origin_that_is_down_gives_502_until_it_is_back() {
    let mut ports = Ports::claim();
    let address = ports.take();
    let (ring, _) = ring_of(&["a"], &format!("groups: [{{origin: 'http://{address}'}}]")).await;
    ring["a"].get("/cache/k").await.has_error(502);
    let _origin = Origin::start(address).await.unwrap();
    ring["a"].get("/cache/k").await.has_miss(Origin::usual_value("k"));
}

#[tokio::test]
async fn a_reply_that_is_cut_short_is_never_stored() {
    let (ring, origin) = ring_of(&["a", "b"], LOADING).await;
    let chunked = Answer::value("0123456789").delivered(Delivery::Cut);
    for key in near_and_far(&ring).await {
        for answer in [chunked.clone(), chunked.clone().header("Content-Length", "10")] {
            origin.answer(&key, answer);
            ring["a"].get(&path(&key)).await.has_error(502);
            ring["a"].head(&path(&key)).await.has_status(404);
        }
    }
}

#[tokio::test]
async fn a_cut_in_a_streamed_reply_reaches_the_caller_as_a_cut() {
    let (ring, origin) = ring_of(&["a", "b"], &format!("{LOADING}maxValueSize: 1Ki")).await;
    for key in near_and_far(&ring).await {
        origin.answer(&key, Answer::value(vec![b'v'; 100_000]).delivered(Delivery::Cut));
        if let Ok(whole) = ring["a"].get(&path(&key)).send().await {
            whole.has_error(502);
        }
    }
}

#[tokio::test]
async fn the_time_out_bounds_silence_and_not_the_whole_load() {
    let (ring, origin) = ring_of(&["a", "b"], "groups: [{origin: 'ORIGIN', timeout: 1500ms}]").await;
    let [stalled, trickled] = ring["a"].keys_of("b").await;
    origin.answer(&stalled, Answer::value("0123456789").delivered(Delivery::Stall));
    origin.answer(&trickled, Answer::value("0123456789").delivered(Delivery::Trickle(Duration::from_millis(250))));

    let (silent, slow) = tokio::join!(ring["a"].get(&path(&stalled)), ring["a"].get(&path(&trickled)));
    silent.has_error(504);
    slow.has_miss("0123456789");
    ring["a"].head(&path(&stalled)).await.has_status(404);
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
