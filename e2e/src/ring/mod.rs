//! A ring of real processes on loopback, each with a membership file of its own.
//!
//! Whatever goes wrong here panics, and a panic prints the nodes' logs.

mod launch;
mod lifecycle;
mod membership;
mod node;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::ops::Index;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

pub use launch::Launch;
pub use node::{Addresses, Node};

use crate::process::read_afresh_once;
use crate::{BucketRelay, Endpoint, Ports, Relay, allow_many_sockets};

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

    /// Lists `members`, starts them, and waits until they have settled.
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
            Addresses { app, peer, admin, proxy, memcached, listed: peer }
        })
    }

    /// Has later lists give a relay's address for `name`.
    pub async fn put_behind_relay(&mut self, name: &str) -> Relay {
        let addresses = self.addresses(name);
        let relay = Relay::to(addresses.peer).await.expect("the relay starts");
        self.addresses.insert(name.to_owned(), Addresses { listed: relay.address(), ..addresses });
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
