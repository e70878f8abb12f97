//! Starting, stopping, freezing and killing a ring's nodes.

use rustix::process::Signal;
use serde_json::Value;

use super::{Addresses, Launch, Node, Ring};
use crate::Process;

impl Ring {
    /// The usual command line for `name`, whose file gets the latest list. Before any list, it is a ring of one.
    pub fn launch(&mut self, name: &str) -> Launch {
        let Addresses { app, peer, admin, memcached, .. } = self.addresses(name);
        let mut launch = Launch::new(name)
            .flag("--config", self.folder.path().join("settings.yaml"))
            .flag("--listen", app.to_string())
            .flag("--peer-listen", peer.to_string())
            .flag("--admin-listen", admin.to_string());
        if self.with_disks.contains(name) {
            launch = launch.flag("--data-dir", self.data_dir(name));
        }
        if self.has_memcached_ports {
            launch = launch.flag("--memcached-listen", memcached.to_string());
        }
        let launch = self.variables.iter().fold(launch, |launch, (name, value)| launch.variable(name, value));
        if self.members.is_empty() {
            return launch;
        }
        let list = self.list(self.epoch, &self.members.clone());
        launch.flag("--members", self.give(name, list))
    }

    /// A process that the ring does not look after, such as one that should refuse to start.
    pub fn spawn(&self, launch: &Launch) -> Process {
        Process::spawn(&mut launch.command(&self.binary), &self.log_of(&launch.name)).expect("peerfill can be run")
    }

    pub async fn start(&mut self, name: &str) {
        let launch = self.launch(name);
        self.start_as(launch).await;
    }

    /// Starts a node with a list of the caller's making in its file.
    pub async fn start_with_list(&mut self, name: &str, list: &Value) {
        let launch = self.launch(name).flag("--members", self.give(name, list));
        self.start_as(launch).await;
    }

    /// Returns once the node is alive, which is before it is ready.
    pub async fn start_as(&mut self, launch: Launch) {
        let name = &launch.name;
        assert!(!self.nodes.contains_key(name), "{name} is already running");
        let mut node = Node::new(self.spawn(&launch), self.addresses(name));
        node.process.wait_until_it_answers(&node.app, "/health").await;
        self.nodes.insert(launch.name, node);
    }

    pub fn terminate(&mut self, name: &str) {
        self.node_mut(name).process.signal(Signal::TERM);
    }

    /// Waits for a node that was told to stop to exit with 0, and gives its log.
    pub async fn expect_clean_exit(&mut self, name: &str) -> String {
        let status = self.node_mut(name).process.exit().await;
        assert!(status.success(), "{name} ended with {status}");
        self.nodes.remove(name).map(|node| node.process.log()).unwrap_or_default()
    }

    pub fn kill(&mut self, name: &str) {
        self.node_mut(name).process.signal(Signal::KILL);
        self.nodes.remove(name);
    }

    pub fn freeze(&mut self, name: &str) {
        let node = self.node_mut(name);
        node.process.freeze();
        node.frozen = true;
    }

    pub fn thaw(&mut self, name: &str) {
        let node = self.node_mut(name);
        node.process.signal(Signal::CONT);
        node.frozen = false;
    }

    /// Tells `leaving` to stop, publishes a list without them, and waits until they have handed over and exited.
    pub async fn retire(&mut self, leaving: &[&str]) {
        let members = self.members.clone();
        leaving.iter().for_each(|name| self.terminate(name));
        self.publish(&members.iter().map(String::as_str).filter(|name| !leaving.contains(name)).collect::<Vec<_>>());
        for name in leaving {
            self.expect_clean_exit(name).await;
        }
    }

    /// Starts `joining`, publishes a list with them, and waits until they have taken over.
    pub async fn admit(&mut self, joining: &[&str]) {
        for name in joining {
            self.start(name).await;
        }
        let members = self.members.clone();
        self.change_to(&members.iter().map(String::as_str).chain(joining.iter().copied()).collect::<Vec<_>>()).await;
    }

    pub async fn restart_warm(&mut self, name: &str) {
        self.retire(&[name]).await;
        self.admit(&[name]).await;
    }
}
