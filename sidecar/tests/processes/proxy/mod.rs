//! The caching reverse proxy.

mod caching;
mod limit;
mod origins;
mod passing;
mod ports;
mod privacy;

use peerfill_e2e::{Answer, Origin, Reply};

use crate::support::*;

/// A ring whose every member has a proxy port.
async fn proxies_of(members: &[&str], settings: &str) -> (TestRing, Origin) {
    let (mut ring, origin) = ring_of(&[], settings).await;
    ring.publish(members);
    for name in members {
        let launch = ring.launch(name).flag("--proxy-listen", ring.addresses(name).proxy.to_string());
        ring.start_as(launch).await;
    }
    ring.settle().await;
    (ring, origin)
}

fn fresh(value: impl Into<String>) -> Answer {
    Answer::value(value.into()).header("Cache-Control", "max-age=1000")
}

#[track_caller]
fn assert_status_has(reply: &Reply, part: &str) {
    let last = reply.headers.get_all("Cache-Status").iter().next_back().and_then(|line| line.to_str().ok());
    assert!(last.is_some_and(|line| line.starts_with("peerfill; ") && line.contains(part)), "{part} in {reply:?}");
}
