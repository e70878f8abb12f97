//! Two network namespaces with a link between them, a firewall and a hosts file. The machine's own stay as they are.

use std::io::Read;
use std::net::{IpAddr, Ipv4Addr};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use tempfile::NamedTempFile;

/// Names the namespace that a test left, in the process that runs it again.
const OUTER_NAMESPACE: &str = "PEERFILL_TEST_OUTER_NAMESPACE";

/// This process is at [`Network::NEAR`], and programs that enter [`Network::far_namespace`] are at [`Network::FAR`].
pub struct Network {
    /// Keeps the far namespace until its input ends.
    keeper: Child,
    /// Mounted over `/etc/hosts`.
    hosts: NamedTempFile,
}

impl Network {
    pub const NEAR: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
    pub const FAR: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2));
    pub const REMEDY: &str = "install nftables, iproute2 and util-linux, and allow user namespaces or run as root";

    /// Runs one test of this program again, in new network and mount namespaces.
    pub fn rerun(test: &str) -> Command {
        let mut command = tool("unshare");
        if !rustix::process::geteuid().is_root() {
            command.arg("--map-root-user");
        }
        command.args(["--net", "--mount"]).arg(env::current_exe().expect("the test program has a path"));
        command.args(["--exact", test]).env(OUTER_NAMESPACE, own_namespace());
        command
    }

    /// `None` unless [`Network::rerun`] started this process.
    pub fn within_a_rerun() -> Option<Self> {
        let outer = PathBuf::from(env::var_os(OUTER_NAMESPACE)?);
        assert!(outer.to_string_lossy().starts_with("net:[") && outer != own_namespace(), "unset {OUTER_NAMESPACE}");
        let mut keep = tool("unshare");
        keep.args(["--net", "sh", "-c", "echo; exec cat"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let hosts = NamedTempFile::new().expect("a temporary file can be made");
        let mut network = Self { keeper: keep.spawn().expect(Self::REMEDY), hosts };
        network.set_hosts("");
        run(tool("mount").arg("--bind").arg(network.hosts.path()).arg("/etc/hosts"));
        // It prints once it is in the new namespace.
        network.keeper.stdout.as_mut().and_then(|output| output.read_exact(&mut [0]).ok()).expect(Self::REMEDY);
        let keeper = network.keeper.id().to_string();
        run(tool("ip").args(["link", "add", "near", "type", "veth", "peer", "name", "far", "netns", &keeper]));
        for (link, address) in [("near", Self::NEAR), ("far", Self::FAR)] {
            let ip = || if link == "near" { tool("ip") } else { network.far_tool("ip") };
            run(ip().args(["address", "add", &format!("{address}/24"), "dev", link]));
            run(ip().args(["link", "set", link, "up"]));
            run(ip().args(["link", "set", "lo", "up"]));
        }
        Some(network)
    }

    pub fn far_namespace(&self) -> PathBuf {
        format!("/proc/{}/ns/net", self.keeper.id()).into()
    }

    /// Replaces the lines of `/etc/hosts`. A name on several lines has them all for a process with `RESOLV_MULTI=on`.
    pub fn set_hosts(&self, lines: &str) {
        // One write of one length, so that no lookup finds the file empty.
        let padded = format!("{:\n<1024}", format!("127.0.0.1 localhost\n{lines}"));
        self.hosts.as_file().write_all_at(padded.as_bytes(), 0).expect("the hosts file can be written");
    }

    /// Silently drops all that comes for this address of the near side.
    pub fn black_hole(&self, address: Ipv4Addr) {
        run(tool("nft").arg(format!(
            "add table inet hole; add chain inet hole input {{ type filter hook input priority 0; }}; \
             add rule inet hole input ip daddr {address} tcp flags syn counter; \
             add rule inet hole input ip daddr {address} drop"
        )));
    }

    /// How many attempts to connect the black holes have dropped.
    pub fn dropped_attempts(&self) -> u64 {
        counts_in(&run(tool("nft").arg("list table inet hole"))).iter().sum()
    }

    /// Refuses the far side's connections to this port of the near side.
    pub fn reject_from_far(&self, port: u16) {
        self.reject("output", port);
    }

    /// Refuses connections to this port of the far side.
    pub fn reject_to_far(&self, port: u16) {
        self.reject("input", port);
    }

    /// With a reset, since the kernel sends only a few ICMP errors a second.
    fn reject(&self, hook: &str, port: u16) {
        run(self.far_tool("nft").arg(format!(
            "add table inet test; add chain inet test {hook} {{ type filter hook {hook} priority 0; }}; \
             add rule inet test {hook} tcp dport {port} counter reject with tcp reset"
        )));
    }

    /// Removes the rules, and returns how many packets each has rejected.
    pub fn stop_rejecting(&self) -> Vec<u64> {
        let rules = run(self.far_tool("nft").arg("list table inet test"));
        run(self.far_tool("nft").arg("delete table inet test"));
        counts_in(&rules)
    }

    fn far_tool(&self, program: &str) -> Command {
        let mut command = tool("nsenter");
        command.arg(format!("--net={}", self.far_namespace().display())).arg(program);
        command
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        // This closes its input first.
        let _ = self.keeper.wait();
    }
}

fn counts_in(rules: &str) -> Vec<u64> {
    rules.split("counter packets ").skip(1).filter_map(|rest| rest.split(' ').next()?.parse().ok()).collect()
}

fn own_namespace() -> PathBuf {
    fs::read_link("/proc/self/ns/net").expect("Linux names each process's network namespace")
}

/// Debian leaves the folder of `nft` out of an ordinary user's path.
fn tool(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env("PATH", format!("{}:/usr/sbin", env::var("PATH").unwrap_or_default()));
    command
}

fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}; {}", Network::REMEDY));
    assert!(output.status.success(), "{command:?}: {}; {}", String::from_utf8_lossy(&output.stderr), Network::REMEDY);
    String::from_utf8_lossy(&output.stdout).into_owned()
}
