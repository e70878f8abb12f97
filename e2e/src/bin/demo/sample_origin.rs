//! The demo's origin: this same program in a second process, which tells its count of loads over HTTP.

use std::net::SocketAddr;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Result;
use peerfill_e2e::{Answer, Dataset, Endpoint, Origin, Ports, Process};
use tempfile::NamedTempFile;

pub(crate) const ITEMS: usize = 10_000;
pub(crate) const ITEM_SIZE: usize = 1024;
/// How long a key that starts with `report-` takes.
pub(crate) const REPORT_TIME: Duration = Duration::from_millis(500);

pub(crate) struct SampleOrigin {
    pub process: Process,
    endpoint: Endpoint,
    _log: NamedTempFile,
    _ports: Ports,
}

impl SampleOrigin {
    pub(crate) async fn start() -> Result<Self> {
        let mut ports = Ports::claim();
        let log = NamedTempFile::new()?;
        let endpoint = Endpoint::new(ports.take());
        let mut command = Command::new(std::env::current_exe()?);
        let mut process = Process::spawn(command.arg("--origin").arg(endpoint.address().to_string()), log.path())?;
        process.wait_until_it_answers(&endpoint, "/_loads").await;
        Ok(Self { process, endpoint, _log: log, _ports: ports })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.endpoint.address()
    }

    pub(crate) async fn loads(&self) -> Result<u64> {
        Ok(self.endpoint.get("/_loads").send().await?.text().parse()?)
    }
}

pub(crate) async fn serve(address: SocketAddr) -> Result<()> {
    let origin = Origin::start(address).await?;
    Dataset::new(&origin, ITEMS, ITEM_SIZE);
    let loads = AtomicU64::new(0);
    origin.answer_by(move |key| {
        if key == b"_loads" {
            return Some(Answer::value(loads.load(Ordering::Relaxed).to_string()));
        }
        loads.fetch_add(1, Ordering::Relaxed);
        key.starts_with(b"report-").then(|| Answer::value(Origin::usual_value(key)).after(REPORT_TIME))
    });
    std::future::pending().await
}
