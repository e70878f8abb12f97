//! The flags of `peerfill serve`, and the files that they name.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail};
use peerfill_crds::document::{self, Document};
use peerfill_crds::{Member, Membership, OriginTemplate, Settings, Size};

const MAX_THREADS: i64 = 1024;
/// A thread's stack and allocator cache come out of `memory`, so a small cache on a large machine uses few.
const MEMORY_A_THREAD: u64 = 8 << 20;

#[derive(Debug, clap::Args)]
pub struct Flags {
    /// The settings, as YAML or JSON
    #[arg(long, env = "PEERFILL_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// This node's name [default: the host name]
    #[arg(long, env = "PEERFILL_NAME")]
    name: Option<String>,
    /// The membership, watched for changes [default: a ring of one]
    #[arg(long, env = "PEERFILL_MEMBERS", value_name = "FILE")]
    members: Option<PathBuf>,
    /// A peer port to ask for the membership when no listed member answers; every address of the name is tried
    #[arg(long, env = "PEERFILL_JOIN", value_name = "HOST:PORT", value_parser = host_and_port)]
    join: Option<String>,
    /// The app API
    #[arg(long, env = "PEERFILL_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:6380", value_parser = address)]
    listen: SocketAddr,
    /// The peer protocol [default: this member's address in the membership]
    #[arg(long, env = "PEERFILL_PEER_LISTEN", value_name = "ADDR", value_parser = address)]
    peer_listen: Option<SocketAddr>,
    /// /health, /ready and /metrics alone [default: off]
    #[arg(long, env = "PEERFILL_ADMIN_LISTEN", value_name = "ADDR", value_parser = address)]
    admin_listen: Option<SocketAddr>,
    /// The origin of the group `default`, such as http://catalog:8080/products/{key}
    #[arg(long, env = "PEERFILL_ORIGIN", value_name = "URL")]
    origin: Option<OriginTemplate>,
    /// The bound on the process's resident memory [default: 256Mi]
    #[arg(long, env = "PEERFILL_MEMORY", value_name = "SIZE")]
    memory: Option<Size>,
    /// Worker threads [default: the CPUs that it may use, up to one for each 8Mi of memory]
    #[arg(long, env = "PEERFILL_THREADS", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_THREADS))]
    threads: Option<u16>,
    /// Keep /ready at 503 until the membership names this node
    #[arg(long, env = "PEERFILL_AWAIT_LISTING", value_parser = clap::builder::BoolishValueParser::new())]
    await_listing: bool,
}

pub struct Config {
    pub name: String,
    pub settings: Settings,
    /// The membership to start with.
    pub list: Membership,
    pub members: Option<PathBuf>,
    pub join: Option<String>,
    pub listen: SocketAddr,
    pub peer_listen: Option<SocketAddr>,
    pub admin_listen: Option<SocketAddr>,
    pub threads: usize,
    pub await_listing: bool,
}

impl Config {
    /// A ring of one, which needs no peer port.
    pub fn is_alone(&self) -> bool {
        self.members.is_none() && self.join.is_none()
    }
}

impl Flags {
    pub fn into_config(self) -> anyhow::Result<Config> {
        let name = self.name.unwrap_or_else(|| rustix::system::uname().nodename().to_string_lossy().into_owned());
        Member::check_name(&name).map_err(|cause| anyhow!("--name: {cause}"))?;

        // A flag may mend what the file alone would be refused for, so the rules are checked once both are in.
        let mut settings = self
            .config
            .as_deref()
            .map_or(Ok(Settings::default()), |path| read(path, "settings", Settings::parse_unchecked))?;
        settings.memory = self.memory.or(settings.memory);
        if self.origin.is_some() {
            settings.default_group_mut().origin = self.origin;
        }
        if let Err(cause) = settings.check() {
            bail!("the settings are invalid: {cause}");
        }

        let list = match (&self.members, &self.join) {
            (Some(path), _) => read(path, "membership", Membership::parse)?,
            (None, Some(_)) => Membership::default(),
            (None, None) => {
                let me = Member::new(&name, self.peer_listen.unwrap_or(self.listen).to_string());
                Membership { members: vec![me], ..Membership::default() }
            }
        };
        let cpus = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let threads = self.threads.map_or(cpus.min((settings.memory().0 / MEMORY_A_THREAD) as usize), usize::from);
        let Self { members, join, listen, peer_listen, admin_listen, await_listing, .. } = self;
        Ok(Config { name, settings, list, members, join, listen, peer_listen, admin_listen, threads, await_listing })
    }
}

fn read<D>(path: &Path, what: &str, parse: fn(&[u8]) -> Result<D, document::DocumentError>) -> anyhow::Result<D> {
    document::read(path).and_then(|bytes| parse(&bytes)).map_err(|error| anyhow!("the {what} file {path:?} {error}"))
}

/// `[10.0.0.1]:80` too, so that one `[$(POD_IP)]:80` in a manifest serves both IP families.
fn without_ipv4_brackets(text: &str) -> String {
    let bracketed = text.strip_prefix('[').and_then(|rest| rest.split_once(']'));
    bracketed
        .filter(|(ip, _)| ip.parse::<Ipv4Addr>().is_ok())
        .map_or(text.to_owned(), |(ip, port)| format!("{ip}{port}"))
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let addresses = without_ipv4_brackets(text).to_socket_addrs();
    let ipv4_first = addresses.ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    ipv4_first.ok_or_else(|| {
        "write an address of this machine and a port, such as 127.0.0.1:6380, 0.0.0.0:6380 or [::1]:6380".to_owned()
    })
}

fn host_and_port(text: &str) -> Result<String, String> {
    let seed = Member::new("seed", without_ipv4_brackets(text));
    seed.port()
        .map(|_| seed.address)
        .ok_or_else(|| "write a member's peer port as HOST:PORT, such as cache.internal:7001".to_owned())
}
