//! A neighbour that misbehaves, and what a well-behaved caller gets beside it. The tests and the soak both run these.

mod bystander;
mod neighbour;

use std::time::Duration;

use anyhow::Result;
use tokio::time::{Instant, timeout};

use self::bystander::Bystander;
pub use self::bystander::Outcome;
pub use self::neighbour::Neighbour;
use crate::Ring;

pub const MEMORY: u64 = 64 << 20;

/// For the ring that [`run_beside`] is given.
pub fn settings(origin: &str) -> String {
    format!("memory: {MEMORY}\ngroups: [{{origin: '{origin}', mode: partitioned}}]\n")
}

/// Starts the members `a` and `b`, fills `a`'s cache, and has the neighbour trouble `a` for this long.
pub async fn run_beside(ring: &mut Ring, neighbour: Neighbour, duration: Duration) -> Result<Outcome> {
    ring.publish(&["a", "b"]);
    ring.start("b").await;
    let launch = neighbour.launch(ring, "a");
    ring.start_as(launch).await;
    ring.settle().await;
    let node = &ring["a"];
    let mut bystander = Bystander::fill(node, "a", MEMORY).await;
    neighbour.prepare(node).await?;
    bystander.begin().await?;
    let ends = std::cell::Cell::new(None);
    let misbehaving = async {
        let connections = neighbour.connect(node).await;
        ends.set(Some(Instant::now() + duration));
        let busy = timeout(duration, neighbour.keep_busy(node)).await;
        busy.unwrap_or(Ok(())).and(connections)
    };
    let calling = async {
        while ends.get().is_none_or(|ends| Instant::now() < ends) {
            bystander.call().await;
        }
    };
    let (connections, ()) = tokio::join!(misbehaving, calling);
    let _connections = connections?;
    bystander.finish(&ring["b"]).await
}
