//! What a process has used, by `/proc`. Linux only.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};

#[derive(Clone, Copy)]
pub struct Usage {
    id: u32,
}

impl Usage {
    pub fn of(id: u32) -> Self {
        Self { id }
    }

    pub fn id(self) -> u32 {
        self.id
    }

    /// This process, and those that its first thread has started.
    pub fn with_children(self) -> Result<Vec<Self>> {
        let children = self.read(&format!("task/{}/children", self.id))?;
        let children = children.split_whitespace().map(|id| Ok(Self::of(id.parse()?)));
        std::iter::once(Ok(self)).chain(children).collect()
    }

    /// The most resident memory that it ever had, in bytes.
    pub fn peak_memory(self) -> Result<u64> {
        self.bytes_of("VmHWM:")
    }

    pub fn resident_memory(self) -> Result<u64> {
        self.bytes_of("VmRSS:")
    }

    pub fn descriptors(self) -> Result<usize> {
        Ok(fs::read_dir(format!("/proc/{}/fd", self.id))?.count())
    }

    /// User and system time, over all of its threads and the children that it has reaped, in steps of 10 ms.
    pub fn cpu_time(self) -> Result<Duration> {
        let stat = self.read("stat")?;
        // proc_pid_stat(5): utime, stime, cutime and cstime are the 12th to 15th fields after the name, which may hold spaces.
        let fields = stat.rsplit_once(')').context("no name in its stat")?.1.split_whitespace();
        let ticks = fields.skip(11).take(4).map(str::parse::<u32>).sum::<Result<u32, _>>()?;
        Ok(Duration::from_secs(ticks.into()) / u32::try_from(rustix::param::clock_ticks_per_second())?)
    }

    /// To the nanosecond.
    pub fn cpu_time_of_first_thread(self) -> Result<Duration> {
        let nanoseconds = self.read("schedstat")?.split(' ').next().unwrap_or_default().parse()?;
        Ok(Duration::from_nanos(nanoseconds))
    }

    fn bytes_of(self, label: &str) -> Result<u64> {
        let status = self.read("status")?;
        let line = status.lines().find_map(|line| line.strip_prefix(label));
        Ok(line.with_context(|| format!("no {label} in its status"))?.trim_end_matches("kB").trim().parse::<u64>()?
            << 10)
    }

    fn read(self, file: &str) -> Result<String> {
        let path = format!("/proc/{}/{file}", self.id);
        fs::read_to_string(&path).with_context(|| format!("reading {path}; this measurement needs Linux"))
    }
}
