//! What peerfill is measured against, each with its best settings.

pub(crate) mod bare;
pub(crate) mod bare_tls;
pub(crate) mod groupcache;
pub(crate) mod memcached;
pub(crate) mod nginx;
pub(crate) mod valkey;
pub(crate) mod varnish;

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use peerfill_e2e::{Endpoint, Ports, Process};
use tempfile::TempDir;

/// A running peer, with a port and a folder of its own.
pub(crate) struct Peer {
    pub process: Process,
    pub endpoint: Endpoint,
    command: Command,
    folder: TempDir,
    _ports: Ports,
}

impl Peer {
    fn spawn(command: impl FnOnce(&Path, SocketAddr) -> Result<Command>) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let mut ports = Ports::claim();
        let address = ports.take();
        let mut command = command(folder.path(), address)?;
        let process = Process::spawn(&mut command, &folder.path().join("log"))?;
        Ok(Self { process, endpoint: Endpoint::new(address), command, folder, _ports: ports })
    }

    /// A new process at the same address.
    pub(crate) async fn restarted(mut self, target: &str) -> Result<Self> {
        let endpoint = Endpoint::new(self.address());
        drop(self.process);
        let process = Process::spawn(&mut self.command, &self.folder.path().join("log"))?;
        Ok(Self { process, endpoint, ..self }.once_it_answers(target).await)
    }

    async fn once_it_answers(mut self, target: &str) -> Self {
        self.process.wait_until_it_answers(&self.endpoint, target).await;
        self
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.endpoint.address()
    }
}
