//! Running a load on one CPU and its servers on another, and counting what the servers spend on it.

use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use peerfill_e2e::Usage;
use tokio::sync::oneshot;

use crate::load::Load;
use crate::tools::{find, output_of};

#[derive(Clone)]
pub(crate) struct LoadGenerator {
    taskset: PathBuf,
    own_cpu: String,
    server_cpu: String,
}

/// One server's spell under load.
pub(crate) struct Turn {
    pub answered: f64,
    pub seconds: f64,
    pub cpu_seconds: f64,
}

fn cpu_seconds(servers: &[Usage]) -> Result<f64> {
    servers.iter().map(|server| Ok(server.cpu_time()?.as_secs_f64())).sum()
}

impl LoadGenerator {
    pub(crate) fn find() -> Result<Self> {
        let status = std::fs::read_to_string("/proc/self/status").context("this benchmark needs Linux")?;
        let allowed = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:")).unwrap_or_default();
        let mut cpus = allowed.trim().split([',', '-']).map(str::to_owned);
        let (server_cpu, own_cpu) = cpus.next().zip(cpus.next_back()).context("this benchmark needs two CPUs")?;
        Ok(Self { taskset: find("taskset", "util-linux")?, own_cpu, server_cpu })
    }

    pub(crate) fn pin(&self, server: Usage) -> Result<()> {
        let mut taskset = Command::new(&self.taskset);
        output_of(taskset.args(["--all-tasks", "--cpu-list", "--pid", &self.server_cpu, &server.id().to_string()]))?;
        Ok(())
    }

    /// Runs `work` on a thread of its own, so that this one goes on serving the origin.
    pub(crate) async fn on_own_cpu<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let Self { taskset, own_cpu, .. } = self.clone();
        let (sender, outcome) = oneshot::channel();
        let pin_this_thread = move || {
            let thread = std::fs::read_link("/proc/thread-self")?;
            output_of(Command::new(taskset).args(["--cpu-list", "--pid", &own_cpu]).args(thread.file_name()))
        };
        std::thread::spawn(move || sender.send(pin_this_thread().and_then(|_| work())).ok());
        outcome.await?
    }

    /// Opening and closing the connections is left out. Any failure is an error.
    pub(crate) async fn run(&self, load: &Load, servers: &[Usage], period: Duration) -> Result<Turn> {
        let load = load.clone();
        let servers = servers.to_vec();
        let turn = async move {
            let callers = load.connect().await?;
            let before = cpu_seconds(&servers)?;
            let started = Instant::now();
            let (answered, _still_connected) = load.run(callers, period).await?;
            let seconds = started.elapsed().as_secs_f64();
            Ok(Turn { answered: answered as f64, seconds, cpu_seconds: cpu_seconds(&servers)? - before })
        };
        self.on_own_cpu(|| tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(turn)).await
    }

    /// As [`LoadGenerator::run`], with wrk reading the load's first key.
    pub(crate) async fn run_wrk(&self, load: &Load, servers: &[Usage], period: Duration) -> Result<Turn> {
        let mut wrk = Command::new(find("wrk", "wrk")?);
        wrk.args(["-t1", &format!("-c{}", load.connections), &format!("-d{}s", period.as_secs())]);
        wrk.arg(format!("http://{}{}", load.address, load.target(0)));
        let before = cpu_seconds(servers)?;
        let report = self.on_own_cpu(move || output_of(&mut wrk)).await?;
        ensure!(!report.contains("Non-2xx") && !report.contains("Socket errors"), "requests failed:\n{report}");
        let count = report.lines().find_map(|line| line.split_once(" requests in ")?.0.trim().parse().ok());
        let answered = count.with_context(|| format!("wrk reported no count:\n{report}"))?;
        Ok(Turn { answered, seconds: period.as_secs_f64(), cpu_seconds: cpu_seconds(servers)? - before })
    }
}
