//! One running `peerfill serve`.

use std::net::SocketAddr;
use std::ops::Deref;

use serde_json::Value;

use crate::{Endpoint, Process, escape};

/// A name keeps these through restarts.
#[derive(Clone, Copy, Debug)]
pub struct Addresses {
    pub app: SocketAddr,
    pub peer: SocketAddr,
    pub admin: SocketAddr,
    /// For a node that is given `--proxy-listen`.
    pub proxy: SocketAddr,
    pub memcached: SocketAddr,
    /// What the membership says: `peer`, unless a relay stands in front of it.
    pub advertised: SocketAddr,
}

/// Derefs to its app API.
pub struct Node {
    pub app: Endpoint,
    pub peer: Endpoint,
    pub admin: Endpoint,
    pub proxy: Endpoint,
    pub memcached: SocketAddr,
    pub process: Process,
    pub(super) frozen: bool,
}

impl Node {
    pub(super) fn new(process: Process, addresses: Addresses) -> Self {
        let [app, peer, admin, proxy] =
            [addresses.app, addresses.peer, addresses.admin, addresses.proxy].map(Endpoint::new);
        Self { app, peer, admin, proxy, memcached: addresses.memcached, process, frozen: false }
    }

    /// Its `/cluster/nodes`.
    pub async fn view(&self) -> Value {
        self.get("/cluster/nodes").await.json()
    }

    /// `up`, `silent` or `down`, if `member` is in this node's membership.
    pub async fn status_of(&self, member: &str) -> Option<String> {
        let view = self.view().await;
        let entry = view["nodes"].as_array()?.iter().find(|node| node["name"] == member)?;
        entry["status"].as_str().map(str::to_owned)
    }

    /// One of its metrics that has no labels, named without the `peerfill_`.
    pub async fn metric(&self, name: &str) -> u64 {
        let text = self.admin.get("/metrics").await.text();
        let prefix = format!("peerfill_{name} ");
        let value = text.lines().find_map(|line| line.strip_prefix(&prefix)?.parse().ok());
        value.unwrap_or_else(|| panic!("there is no metric {name}"))
    }

    /// Reads a key of another node's until a near copy answers.
    pub async fn make_near(&self, target: &str) {
        let is_near = async || {
            let before = self.metric("near_hits_total").await;
            for _ in 0..3 {
                self.app.get(target).await;
            }
            self.metric("near_hits_total").await > before
        };
        crate::eventually(&format!("{target} has a near copy"), is_near).await;
    }

    pub async fn owner_of(&self, key: &str) -> String {
        let reply = self.get(&format!("/cluster/owner/{}", escape(key))).await;
        reply.json()["owner"].as_str().unwrap_or_else(|| panic!("no owner in {reply:?}")).to_owned()
    }

    /// The first `N` of `key-0`, `key-1` and so on that this node takes for `member`'s.
    pub async fn keys_of<const N: usize>(&self, member: &str) -> [String; N] {
        let mut keys = Vec::new();
        for key in (0..100 * N + 1000).map(|index| format!("key-{index}")) {
            if keys.len() == N {
                break;
            }
            if self.owner_of(&key).await == member {
                keys.push(key);
            }
        }
        keys.try_into().unwrap_or_else(|keys| panic!("{member} owns only {keys:?}"))
    }
}

impl Deref for Node {
    type Target = Endpoint;

    fn deref(&self) -> &Endpoint {
        &self.app
    }
}
