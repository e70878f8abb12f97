//! The programs that the benchmarks need.

use std::env;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use peerfill_e2e::Process;

use crate::load::Load;

pub const CONNECTIONS: usize = 64;

/// Looks on the PATH, and where Debian keeps servers.
pub fn find(program: &str, package: &str) -> Result<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    (env::split_paths(&path).chain(["/usr/sbin".into()]).map(|folder| folder.join(program)))
        .find(|candidate| candidate.is_file())
        .with_context(|| format!("{program} is missing; install it, for example with `apt-get install {package}`"))
}

/// The load on one CPU, and the servers on another.
pub struct LoadGenerator {
    taskset: PathBuf,
    own_cpu: String,
    server_cpu: String,
}

impl LoadGenerator {
    pub fn find() -> Result<Self> {
        let status = std::fs::read_to_string("/proc/self/status").context("this benchmark needs Linux")?;
        let allowed = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:")).unwrap_or_default();
        let mut cpus = allowed.trim().split([',', '-']).map(str::to_owned);
        let (server_cpu, own_cpu) = cpus.next().zip(cpus.next_back()).context("this benchmark needs two CPUs")?;
        Ok(Self { taskset: find("taskset", "util-linux")?, own_cpu, server_cpu })
    }

    pub fn pin(&self, server: &Process) -> Result<()> {
        let mut taskset = Command::new(&self.taskset);
        output_of(taskset.args(["--all-tasks", "--cpu-list", "--pid", &self.server_cpu, &server.id().to_string()]))?;
        Ok(())
    }

    /// How many requests were answered in `period`. Any failure among them is an error.
    pub async fn run(&self, server: SocketAddr, target: &str, period: Duration) -> Result<u32> {
        let mut wrk = Command::new(&self.taskset);
        wrk.args(["--cpu-list", &self.own_cpu]).arg(find("wrk", "wrk")?);
        wrk.args(["-t1", &format!("-c{CONNECTIONS}"), &format!("-d{}s", period.as_secs())]);
        wrk.arg(format!("http://{server}{target}"));
        let report = tokio::task::spawn_blocking(move || output_of(&mut wrk)).await??;
        ensure!(!report.contains("Non-2xx") && !report.contains("Socket errors"), "requests failed:\n{report}");
        let count = report.lines().find_map(|line| line.split_once(" requests in ")?.0.trim().parse().ok());
        count.with_context(|| format!("wrk reported no count:\n{report}"))
    }

    /// As [`LoadGenerator::run`], with this program in place of wrk. Gives the requests answered, and the seconds.
    pub async fn run_own(&self, load: &Load, period: Duration) -> Result<(f64, f64)> {
        let mut command = Command::new(&self.taskset);
        command.args(["--cpu-list", &self.own_cpu]).arg(env::current_exe()?);
        command.args(["load", "--seconds", &period.as_secs().to_string()]).args(load.arguments());
        let report = tokio::task::spawn_blocking(move || output_of(&mut command)).await??;
        let (answered, seconds) = report.trim().split_once(' ').context("the load generator reported nothing")?;
        Ok((answered.parse()?, seconds.parse()?))
    }
}

pub fn output_of(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}
