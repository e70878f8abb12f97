//! The well-behaved caller.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use tokio::time::sleep;

use crate::{Call, Endpoint, Node};

const VALUE_BYTES: usize = 16 << 10;
const LARGE_VALUE_BYTES: usize = 512 << 10;

#[derive(Debug, Default)]
pub struct Outcome {
    pub calls: usize,
    /// Of the caller's requests and of the probes.
    pub errors: Vec<String>,
    /// The part of its keys that were cached before, and still are.
    pub hits_kept: f64,
    pub longest_request: Duration,
    pub longest_probe: Duration,
    /// How often the other member found this one silent.
    pub times_lost: u64,
    pub peak_memory: u64,
}

pub(super) struct Bystander<'a> {
    node: &'a Node,
    cached: Vec<String>,
    outcome: Outcome,
}

impl<'a> Bystander<'a> {
    /// Writes this many bytes to keys that the node owns.
    pub(super) async fn fill(node: &'a Node, name: &str, bytes: u64) -> Self {
        let mut bystander = Self { node, cached: Vec::new(), outcome: Outcome::default() };
        let value = Bytes::from(vec![b'v'; VALUE_BYTES]);
        for key in (0..2 * bytes / VALUE_BYTES as u64).map(|number| format!("kept-{number}")) {
            if node.owner_of(&key).await == name {
                bystander.request(node.put(&format!("/cache/{key}"), value.clone()), 204).await;
                bystander.cached.push(format!("/cache/{key}"));
            }
        }
        // What its own calls displace is not the neighbour's doing.
        for _ in 0..10 {
            bystander.call().await;
        }
        bystander
    }

    /// Notes which of its keys are cached before the neighbour begins.
    pub(super) async fn begin(&mut self) -> Result<()> {
        self.cached = self.still_cached().await?;
        ensure!(self.node.metric("evictions_total").await > 0 && self.cached.len() > 1000, "the cache is not full");
        Ok(())
    }

    async fn still_cached(&self) -> Result<Vec<String>> {
        let mut cached = Vec::new();
        for target in &self.cached {
            cached.extend((self.node.head(target).send().await?.status == 200).then(|| target.clone()));
        }
        Ok(cached)
    }

    async fn expect(&mut self, call: Call, status: u16) -> Duration {
        let began = Instant::now();
        match call.send().await {
            Ok(reply) if reply.status == status => {}
            Ok(reply) => self.outcome.errors.push(format!("{reply:?}")),
            Err(error) => self.outcome.errors.push(format!("{error:#}")),
        }
        self.outcome.calls += 1;
        began.elapsed()
    }

    async fn request(&mut self, call: Call, status: u16) {
        let took = self.expect(call, status).await;
        self.outcome.longest_request = self.outcome.longest_request.max(took);
    }

    /// A load and writes, on its pool and on a new connection, and then the kubelet's and the operator's probes.
    pub(super) async fn call(&mut self) {
        let node = self.node;
        let afresh = |port: &Endpoint| Endpoint::new(port.address());
        self.request(node.get(&format!("/cache/loaded-{}", self.outcome.calls)), 200).await;
        self.request(node.put("/cache/large", vec![b'v'; LARGE_VALUE_BYTES]), 204).await;
        self.request(afresh(node).put(&format!("/cache/small-{}", self.outcome.calls), "v"), 204).await;
        for (port, target) in [(&node.admin, "/health"), (&node.admin, "/ready"), (&node.peer, "/_status")] {
            let took = self.expect(afresh(port).get(target), 200).await;
            self.outcome.longest_probe = self.outcome.longest_probe.max(took);
        }
        sleep(Duration::from_millis(20)).await;
    }

    pub(super) async fn finish(self, other_member: &Node) -> Result<Outcome> {
        Ok(Outcome {
            hits_kept: self.still_cached().await?.len() as f64 / self.cached.len() as f64,
            times_lost: other_member.metric("member_losses_total").await,
            peak_memory: self.node.process.peak_memory()?,
            ..self.outcome
        })
    }
}
