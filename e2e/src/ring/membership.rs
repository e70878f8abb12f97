//! The lists that a ring is given, and waiting for it to follow them.

use std::path::PathBuf;

use serde_json::{Value, json};

use super::Ring;
use crate::eventually;

impl Ring {
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// A membership document, which nobody is given.
    pub fn list(&mut self, epoch: u64, members: &[impl AsRef<str>]) -> Value {
        let member = |name: &str| json!({"name": name, "address": self.addresses(name).listed});
        json!({"epoch": epoch, "members": members.iter().map(AsRef::as_ref).map(member).collect::<Vec<_>>()})
    }

    /// Replaces one node's membership file.
    pub fn give(&self, name: &str, membership: impl ToString) -> PathBuf {
        self.write(&format!("{name}.members"), &membership.to_string())
    }

    /// Makes `members` the ring's next list, and leaves it to the caller to tell any node.
    pub fn next_list(&mut self, members: &[&str]) -> Value {
        self.epoch += 1;
        self.members = members.iter().map(|name| (*name).to_owned()).collect();
        self.list(self.epoch, members)
    }

    /// Gives every running node the next list.
    pub fn publish(&mut self, members: &[&str]) {
        let list = self.next_list(members);
        for name in self.nodes.keys() {
            self.give(name, &list);
        }
    }

    /// Sends every running node the next list, as the operator does. Each has it on return, with no file to notice.
    pub async fn push(&mut self, members: &[&str]) {
        let list = self.next_list(members).to_string();
        for node in self.nodes.values() {
            let reply = node.peer.put("/_membership", list.clone()).await;
            assert_eq!(reply.status, 200, "{reply:?}");
        }
    }

    /// Waits until each node that is not frozen is ready, has settled on the latest list, and hears the others in it.
    pub async fn settle(&self) {
        let is_awake = |name: &str| self.nodes.get(name).is_some_and(|node| !node.frozen);
        let is_missed = |listed: &Value| listed["name"].as_str().is_some_and(is_awake) && listed["status"] != "up";
        for (name, node) in self.nodes.iter().filter(|(name, _)| is_awake(name)) {
            eventually(&format!("{name} has settled on epoch {}", self.epoch), async || {
                let view = node.view().await;
                let hears_all = view["nodes"].as_array().is_some_and(|listed| !listed.iter().any(is_missed));
                let settled = view["epoch"] == self.epoch && view["settled"] == true;
                settled && hears_all && node.get("/ready").await.status == 200
            })
            .await;
        }
    }

    /// Publishes `members` and waits until they have settled.
    pub async fn change_to(&mut self, members: &[&str]) {
        self.publish(members);
        self.settle().await;
    }
}
