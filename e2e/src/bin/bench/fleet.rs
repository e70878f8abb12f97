//! A warm ring of peerfill's or of groupcache's, in the same shape.

use std::path::Path;

use anyhow::{Result, ensure};
use peerfill_e2e::{Authority, Origin, Process, Ring};

use crate::contest::Contender;
use crate::hits::{VALUE, origin_of};
use crate::load::{CONNECTIONS, Load, Operation, Protocol};
use crate::peers::{Peer, groupcache};

const CLIENT: &str = "client";

#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub members: usize,
    /// Whether reads enter at a client that keeps no copies, and not at the first member.
    pub hops: bool,
    pub threads: usize,
    pub keys: usize,
    pub connections: usize,
}

impl Shape {
    pub(crate) const ALONE: Self = Self { members: 1, hops: false, threads: 1, keys: 10_000, connections: CONNECTIONS };

    pub(crate) const fn ring_of(members: usize) -> Self {
        Self { members, hops: true, ..Self::ALONE }
    }
}

pub(crate) struct Fleet {
    shape: Shape,
    /// The members, and then any client.
    nodes: Nodes,
    origin: Origin,
}

enum Nodes {
    Peerfill(Box<Ring>, Vec<String>),
    Groupcache(Vec<Peer>),
}

impl Fleet {
    pub(crate) async fn of_peerfill(peerfill: &Path, shape: Shape, tls: Option<&Authority>) -> Result<Self> {
        let origin = origin_of(VALUE).await?;
        let settings = format!("{{memory: 1Gi, groups: [{{origin: '{}', mode: partitioned}}]}}", origin.url());
        let mut ring = Ring::new(peerfill, &settings);
        let mut names: Vec<_> = (0..shape.members).map(|number| format!("member-{number}")).collect();
        ring.publish(&names.iter().map(String::as_str).collect::<Vec<_>>());
        names.extend(shape.hops.then(|| CLIENT.to_owned()));
        let folders = tls
            .map(|authority| ["member.peerfill.invalid", "client.peerfill.invalid"].map(|name| authority.issue(name)));
        for name in &names {
            let mut launch = ring.launch(name).flag("--threads", shape.threads.to_string());
            if let Some(folders) = &folders {
                launch = launch.flag("--tls-dir", &folders[usize::from(name == CLIENT)]);
            }
            ring.start_as(launch).await;
        }
        ring.settle().await;
        Self { shape, nodes: Nodes::Peerfill(Box::new(ring), names), origin }.warmed().await
    }

    pub(crate) async fn of_groupcache(shape: Shape) -> Result<Self> {
        let origin = origin_of(VALUE).await?;
        let mut nodes = Vec::new();
        for _ in 0..shape.members {
            nodes.push(groupcache::member(&origin, shape.threads).await?);
        }
        if shape.hops {
            nodes.push(groupcache::client(&origin, shape.threads).await?);
        }
        groupcache::tell_of_members(&nodes, &nodes[..shape.members]).await?;
        Self { shape, nodes: Nodes::Groupcache(nodes), origin }.warmed().await
    }

    async fn warmed(self) -> Result<Self> {
        self.load().once_for_each_key(Operation::Warm).await.map(|()| self)
    }

    fn load(&self) -> Load {
        let entry = if self.shape.hops { self.shape.members } else { 0 };
        let address = match &self.nodes {
            Nodes::Peerfill(ring, names) => ring[&names[entry]].address(),
            Nodes::Groupcache(nodes) => nodes[entry].address(),
        };
        Load { connections: self.shape.connections, ..Load::new(Protocol::Http, address, self.shape.keys, VALUE.len()) }
    }

    fn processes(&self) -> Vec<&Process> {
        match &self.nodes {
            Nodes::Peerfill(ring, names) => names.iter().map(|name| &ring[name].process).collect(),
            Nodes::Groupcache(nodes) => nodes.iter().map(|node| &node.process).collect(),
        }
    }

    pub(crate) fn contender(&self, name: &'static str) -> Result<Contender> {
        Contender::new(name, self.load(), self.processes())
    }

    /// That every request was a hit, and made the hop if it was to.
    pub(crate) async fn check(&self, Contender { name, answered, .. }: &Contender) -> Result<()> {
        let loads = self.origin.total_loads();
        let keys = self.shape.keys as u64;
        ensure!(loads == keys, "{name} made {loads} loads for {keys} keys");
        let hops = match &self.nodes {
            _ if !self.shape.hops => return Ok(()),
            Nodes::Peerfill(ring, _) => ring[CLIENT].metric("forwarded_requests_total").await,
            Nodes::Groupcache(nodes) => groupcache::hops(&nodes[self.shape.members]).await?,
        };
        // groupcache makes one hop for reads of a key that overlap.
        ensure!(hops as f64 >= answered * 0.99, "{name} made {hops} hops for {answered} reads");
        Ok(())
    }
}
