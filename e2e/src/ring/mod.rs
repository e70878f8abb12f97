//! A ring of real processes on loopback, each with a membership file of its own.
//!
//! Whatever goes wrong here panics, and a panic prints the nodes' logs.

mod launch;
mod node;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::ops::Index;
use std::path::{Path, PathBuf};

use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

pub use launch::Launch;
pub use node::{Addresses, Node};

use crate::process::read_afresh_once;
use crate::{BucketRelay, Endpoint, Ports, Process, Relay, allow_many_sockets, eventually};

const LOG_LINES_SHOWN: usize = 60;

pub struct Ring {
    // Dropped in this order, so that no process is left on a port that another ring may claim.
    nodes: BTreeMap<String, Node>,
    ports: Ports,
    folder: TempDir,
    binary: PathBuf,
    addresses: BTreeMap<String, Addresses>,
    epoch: u64,
    members: Vec<String>,
    with_disks: BTreeSet<String>,
    has_memcached_ports: bool,
    variables: BTreeMap<&'static str, String>,
}

impl Ring {
    /// A ring with no process yet. `settings` is the text of its config file.
    pub fn new(binary: impl AsRef<Path>, settings: &str) -> Self {
        allow_many_sockets();
        read_afresh_once(binary.as_ref());
        let ring = Self {
            nodes: BTreeMap::new(),
            ports: Ports::claim(),
            folder: TempDir::with_prefix("peerfill-").expect("a temporary folder can be made"),
            binary: binary.as_ref().to_owned(),
            addresses: BTreeMap::new(),
            epoch: 0,
            members: Vec::new(),
            with_disks: BTreeSet::new(),
            has_memcached_ports: false,
            variables: BTreeMap::new(),
        };
        ring.write("settings.yaml", settings);
        ring
    }

    /// Publishes `members`, starts them, and waits until they have settled.
    pub async fn form(&mut self, members: &[&str]) {
        self.publish(members);
        for name in members {
            self.start(name).await;
        }
        self.settle().await;
    }

    pub fn addresses(&mut self, name: &str) -> Addresses {
        *self.addresses.entry(name.to_owned()).or_insert_with(|| {
            let [app, peer, admin, proxy, memcached] = [(); 5].map(|()| self.ports.take());
            Addresses { app, peer, admin, proxy, memcached, advertised: peer }
        })
    }

    /// From its next start on, `name` listens there instead of on loopback.
    pub fn put_on_host(&mut self, name: &str, host: IpAddr) {
        let [app, peer, admin, proxy, memcached] = [(); 5].map(|()| SocketAddr::new(host, self.ports.take().port()));
        self.addresses.insert(name.to_owned(), Addresses { app, peer, admin, proxy, memcached, advertised: peer });
    }

    /// Later memberships have a relay's address for `name`.
    pub async fn put_behind_relay(&mut self, name: &str) -> Relay {
        let addresses = self.addresses(name);
        let relay = Relay::to(addresses.peer).await.expect("the relay starts");
        self.addresses.insert(name.to_owned(), Addresses { advertised: relay.address(), ..addresses });
        relay
    }

    /// From their next start on, these have a `--data-dir`, which outlives their processes.
    pub fn give_disks(&mut self, names: &[&str]) {
        self.with_disks.extend(names.iter().map(|name| (*name).to_owned()));
    }

    pub fn data_dir(&self, name: &str) -> PathBuf {
        self.folder.path().join(format!("{name}.data"))
    }

    /// Nodes that start from now on reach their bucket this way.
    pub fn use_bucket(&mut self, relay: &BucketRelay) {
        self.variables.extend(relay.variables());
    }

    /// Nodes that start from now on have this in their environment.
    pub fn set_variable(&mut self, name: &'static str, value: &str) {
        self.variables.insert(name, value.to_owned());
    }

    /// Nodes that start from now on run this program, such as another release's.
    pub fn use_program(&mut self, binary: &Path) {
        binary.clone_into(&mut self.binary);
    }

    /// Nodes that start from now on serve the group `default` at their `memcached` address.
    pub fn open_memcached_ports(&mut self) {
        self.has_memcached_ports = true;
    }

    pub fn running(&self) -> Vec<String> {
        self.nodes.keys().cloned().collect()
    }

    /// The app APIs of these nodes.
    pub fn entries(&self, names: &[&str]) -> Vec<Endpoint> {
        names.iter().map(|name| self[name].app.clone()).collect()
    }

    pub fn node_mut(&mut self, name: &str) -> &mut Node {
        self.nodes.get_mut(name).unwrap_or_else(|| panic!("{name} is not running"))
    }

    /// Replaces a file of the ring's folder in one step, so that no node reads half of it.
    pub fn write(&self, file: &str, contents: &str) -> PathBuf {
        let draft = self.folder.path().join("draft");
        let path = self.folder.path().join(file);
        fs::write(&draft, contents).and_then(|()| fs::rename(&draft, &path)).expect("the folder is writable");
        path
    }

    fn log_of(&self, name: &str) -> PathBuf {
        self.folder.path().join(format!("{name}.log"))
    }
}

/// Publishing memberships, and waiting for the ring to follow them.
impl Ring {
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// A membership document, which no node is told of.
    pub fn membership(&mut self, epoch: u64, members: &[impl AsRef<str>]) -> Value {
        let member = |name: &str| json!({"name": name, "address": self.addresses(name).advertised});
        json!({"epoch": epoch, "members": members.iter().map(AsRef::as_ref).map(member).collect::<Vec<_>>()})
    }

    /// Replaces one node's membership file.
    pub fn write_membership(&self, name: &str, membership: impl ToString) -> PathBuf {
        self.write(&format!("{name}.members"), &membership.to_string())
    }

    /// Makes `members` the ring's next membership, and leaves it to the caller to tell any node.
    pub fn next_membership(&mut self, members: &[&str]) -> Value {
        self.epoch += 1;
        self.members = members.iter().map(|name| (*name).to_owned()).collect();
        self.membership(self.epoch, members)
    }

    /// Gives every running node the next membership.
    pub fn publish(&mut self, members: &[&str]) {
        let membership = self.next_membership(members);
        for name in self.nodes.keys() {
            self.write_membership(name, &membership);
        }
    }

    /// Sends every running node the next membership, as the operator does. Each has it when this returns.
    pub async fn push(&mut self, members: &[&str]) {
        let membership = self.next_membership(members).to_string();
        for node in self.nodes.values() {
            let reply = node.peer.put("/_membership", membership.clone()).await;
            assert_eq!(reply.status, 200, "{reply:?}");
        }
    }

    /// Waits until each node that is not frozen is ready, has settled on the latest membership, and hears the other
    /// members.
    pub async fn settle(&self) {
        let is_awake = |name: &str| self.nodes.get(name).is_some_and(|node| !node.frozen);
        let is_missed = |member: &Value| member["name"].as_str().is_some_and(is_awake) && member["status"] != "up";
        for (name, node) in self.nodes.iter().filter(|(name, _)| is_awake(name)) {
            eventually(&format!("{name} has settled on epoch {}", self.epoch), async || {
                let view = node.view().await;
                let hears_all = view["nodes"].as_array().is_some_and(|members| !members.iter().any(is_missed));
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

/// Starting, stopping, freezing and killing nodes.
impl Ring {
    /// The usual command line for `name`, whose file gets the latest membership. With none, it is a ring of one.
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
        let membership = self.membership(self.epoch, &self.members.clone());
        launch.flag("--members", self.write_membership(name, membership))
    }

    /// A process that the ring does not look after, such as one that should refuse to start.
    pub fn spawn(&self, launch: &Launch) -> Process {
        Process::spawn(&mut launch.command(&self.binary), &self.log_of(&launch.name)).expect("peerfill can be run")
    }

    pub async fn start(&mut self, name: &str) {
        let launch = self.launch(name);
        self.start_as(launch).await;
    }

    /// Starts a node with a membership of the caller's making in its file.
    pub async fn start_with_membership(&mut self, name: &str, membership: &Value) {
        let launch = self.launch(name).flag("--members", self.write_membership(name, membership));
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

    /// Waits for a node that was told to stop to exit with 0, and returns its log.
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

    /// Tells `leaving` to stop, publishes a membership without them, and waits until they have handed over and exited.
    pub async fn retire(&mut self, leaving: &[&str]) {
        let members = self.members.clone();
        leaving.iter().for_each(|name| self.terminate(name));
        self.publish(&members.iter().map(String::as_str).filter(|name| !leaving.contains(name)).collect::<Vec<_>>());
        for name in leaving {
            self.expect_clean_exit(name).await;
        }
    }

    /// Starts `joining`, publishes a membership with them, and waits until they have taken over.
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

impl Index<&str> for Ring {
    type Output = Node;

    #[track_caller]
    fn index(&self, name: &str) -> &Node {
        self.nodes.get(name).unwrap_or_else(|| panic!("{name} is not running"))
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        self.nodes.clear();
        let read = |name| Some((name, fs::read_to_string(self.log_of(name)).ok()?));
        let logs: Vec<_> = self.addresses.keys().map(String::as_str).filter_map(read).collect();
        // A node outlives a panic by design, so its callers may never notice one.
        let panicked = logs.iter().find_map(|(_, log)| log.lines().find(|line| line.contains("panicked at")));
        if std::thread::panicking() || panicked.is_some() {
            for (name, log) in &logs {
                let skipped = log.lines().count().saturating_sub(LOG_LINES_SHOWN);
                eprintln!("--- the end of {name}'s log");
                log.lines().skip(skipped).for_each(|line| eprintln!("{line}"));
            }
        }
        assert!(std::thread::panicking() || panicked.is_none(), "a node panicked: {panicked:?}");
    }
}
