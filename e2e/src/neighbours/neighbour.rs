//! The ways to misbehave.

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use serde_json::json;
use tokio::net::TcpStream;

use crate::{Call, Endpoint, Launch, Node, Ring};

/// Makes a request from the number of its turn, and has the status that it is to get.
type Repeated<'a> = (Box<dyn Fn(usize) -> Call + 'a>, u16);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Neighbour {
    /// 102 PUTs of 300 KiB to 8 MiB send their heads and nothing else.
    HeadsWithoutBodies,
    /// The same at the proxy, with the first byte of each body.
    HeadsAtProxy,
    /// The same at the memcached port.
    HeadsAtMemcached,
    /// 3,000 connections at the admin port: silent, with half a head, and used once.
    IdleAtAdminPort,
    /// The same at the peer port.
    IdleAtPeerPort,
    /// The same at the app port.
    IdleAtAppPort,
    /// 1,100 of them, where a node with a disk may open 1,024 files.
    IdlePastOpenFiles,
    /// 1 MiB memberships that would expand to many times that.
    LargeDocuments,
    /// `--request-log`, with a reader that never reads.
    StalledLogReader,
    /// 30 subscribers whose patterns are the slowest to match, and writes of the keys that they are slowest on.
    SlowPatterns,
    /// Tag purges and `/stats` on a node with a disk, 200 at a time, and batches of 10,000 keys.
    LongWork,
    /// 40 MiB under a `disk.size` of 10Gi.
    SmallVolume,
}

impl Neighbour {
    pub const ALL: [Self; 12] = [
        Self::HeadsWithoutBodies,
        Self::HeadsAtProxy,
        Self::HeadsAtMemcached,
        Self::IdleAtAdminPort,
        Self::IdleAtPeerPort,
        Self::IdleAtAppPort,
        Self::IdlePastOpenFiles,
        Self::LargeDocuments,
        Self::StalledLogReader,
        Self::SlowPatterns,
        Self::LongWork,
        Self::SmallVolume,
    ];

    pub(super) fn launch(self, ring: &mut Ring, name: &str) -> Launch {
        let addresses = ring.addresses(name);
        let folder = ring.data_dir(name);
        let launch = ring.launch(name);
        match self {
            Self::HeadsAtProxy => launch.flag("--proxy-listen", addresses.proxy.to_string()),
            Self::HeadsAtMemcached => launch.flag("--memcached-listen", addresses.memcached.to_string()),
            Self::IdlePastOpenFiles => launch.flag("--data-dir", folder).with_open_files(1024),
            Self::StalledLogReader => launch.switch("--request-log").with_a_stalled_log_reader(),
            Self::LongWork => launch.flag("--data-dir", folder),
            Self::SmallVolume => launch.on_a_volume_of(40 << 20, &folder),
            _ => launch,
        }
    }

    /// Makes the writes that are not its misbehaviour, so that what they displace is not counted against it.
    pub(super) async fn prepare(self, node: &Node) -> Result<()> {
        if self == Self::SlowPatterns {
            batch_of_slow_keys(node).0(0).send().await?;
        }
        Ok(())
    }

    /// Opens the connections that it holds.
    pub(super) async fn connect(self, node: &Node) -> Result<Vec<TcpStream>> {
        let length = |number: usize| (300 << 10) * (1 + number % 27);
        let put = |number| format!("PUT /cache/never-{number} HTTP/1.1\r\nContent-Length: {}\r\n\r\n", length(number));
        let set = |number| format!("set never-{number} 0 0 {}\r\nv", length(number));
        let idle = |number: usize| ["", "GET /heal", "GET /health HTTP/1.1\r\n\r\n"][number % 3].to_owned();
        let subscribe = |_| format!("GET /subscribe/*{}b HTTP/1.1\r\n\r\n", "a".repeat(500));
        let mut connections = Vec::new();
        let mut open = async |port: &Endpoint, count, bytes: &dyn Fn(usize) -> String| {
            for number in 0..count {
                connections.push(port.open(bytes(number)).await?);
            }
            anyhow::Ok(())
        };
        match self {
            Self::HeadsWithoutBodies => open(node, 102, &put).await?,
            Self::HeadsAtProxy => open(&node.proxy, 102, &|number| put(number) + "v").await?,
            Self::HeadsAtMemcached => open(&Endpoint::new(node.memcached), 102, &set).await?,
            Self::IdleAtAdminPort => open(&node.admin, 3000, &idle).await?,
            Self::IdleAtPeerPort => open(&node.peer, 3000, &idle).await?,
            Self::IdleAtAppPort => open(node, 3000, &idle).await?,
            Self::IdlePastOpenFiles => open(node, 1100, &idle).await?,
            Self::SlowPatterns => open(node, 30, &subscribe).await?,
            _ => {}
        }
        Ok(connections)
    }

    /// Sends requests until it is dropped.
    pub(super) async fn keep_busy(self, node: &Node) -> Result<()> {
        let app = Endpoint::new(node.address());
        let mut calls: Vec<Repeated<'_>> = Vec::new();
        match self {
            Self::LargeDocuments => {
                let document =
                    |item: &str| format!(r#"{{"epoch":9,"members":[{}0]}}"#, item.repeat(1_048_000 / item.len()));
                let documents = ["[],", r#"{"a":0},"#, r#"{"name":"a","address":"h:1"},"#].map(document);
                calls.push((Box::new(move |turn| node.peer.put("/_membership", documents[turn % 3].clone())), 400));
            }
            Self::StalledLogReader => calls.push((Box::new(|_| app.head(&format!("/cache/{}", "k".repeat(300)))), 404)),
            Self::SlowPatterns => calls.push(batch_of_slow_keys(&app)),
            Self::LongWork => {
                calls.push(batch_of((0..10_000).map(|n| format!("b{n}")), &app));
                for _ in 0..100 {
                    calls.push((Box::new(|_| app.delete("/tags/none")), 204));
                    calls.push((Box::new(|_| app.get("/stats")), 200));
                }
            }
            _ => {}
        }
        let repeat = async |(call, status): &Repeated<'_>| {
            for turn in 0.. {
                let reply = call(turn).send().await?;
                ensure!(reply.status == *status, "the neighbour's own request got {reply:?}");
            }
            Ok(())
        };
        try_join_all(calls.iter().map(repeat)).await.map(drop)
    }
}

fn batch_of(keys: impl Iterator<Item = String>, app: &Endpoint) -> Repeated<'_> {
    let items: serde_json::Map<_, _> = keys.map(|key| (key, json!({"value": ""}))).collect();
    let batch = json!({"items": items}).to_string();
    (Box::new(move |_| app.post("/cache/_mset", &batch)), 204)
}

fn batch_of_slow_keys(app: &Endpoint) -> Repeated<'_> {
    batch_of((0..200).map(|n| format!("{}{n}", "a".repeat(1000))), app)
}
