//! The flags of `peerfill serve`, and the files that they name.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{anyhow, bail};
use http::HeaderValue;
use peerfill_crds::document::{self, Document};
use peerfill_crds::{DEFAULT_GROUP, Member, Membership, OriginTemplate, Settings, Size};
use peerfill_node::peer::{PeerPort, TLS_FILES, Tls};

use super::addresses::{USUAL_APP_ADDRESS, address, group_and_address, host_and_port, web_origin};
use super::config::{Config, Overrides};
use super::settings::read_secrets;
use super::watch::read_all;
use super::writing::{LastWrite, await_rewrite};
use crate::front::Token;

const MAX_THREADS: i64 = 1024;
/// A thread's stack and allocator cache come out of `memory`, so a small cache on a large machine uses few.
const MEMORY_A_THREAD: u64 = 8 << 20;

#[derive(Debug, clap::Args)]
pub struct Flags {
    /// The settings, as YAML or JSON; its groups are watched for changes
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
    #[arg(long, env = "PEERFILL_LISTEN", value_name = "ADDR", default_value = USUAL_APP_ADDRESS, value_parser = address)]
    listen: SocketAddr,
    /// The peer protocol [default: this member's address in the membership]
    #[arg(long, env = "PEERFILL_PEER_LISTEN", value_name = "ADDR", value_parser = address)]
    peer_listen: Option<SocketAddr>,
    /// The status page, /health, /ready and /metrics alone [default: off]
    #[arg(long, env = "PEERFILL_ADMIN_LISTEN", value_name = "ADDR", value_parser = address)]
    admin_listen: Option<SocketAddr>,
    /// A caching reverse proxy for a group's origin; repeat it, or use commas [default: off]
    #[arg(long, env = "PEERFILL_PROXY_LISTEN", value_name = "[GROUP=]ADDR", value_delimiter = ',', value_parser = group_and_address)]
    proxy_listen: Vec<(String, SocketAddr)>,
    /// memcached's protocols for a group, with no authentication; repeat it, or use commas [default: off]
    #[arg(long, env = "PEERFILL_MEMCACHED_LISTEN", value_name = "[GROUP=]ADDR", value_delimiter = ',', value_parser = group_and_address)]
    memcached_listen: Vec<(String, SocketAddr)>,
    /// Where the secrets that the settings name are, each as NAME/KEY; watched for changes
    #[arg(long, env = "PEERFILL_SECRETS_DIR", value_name = "DIR")]
    secrets_dir: Option<PathBuf>,
    /// The origin of the group `default`, such as http://catalog:8080/products/{key}
    #[arg(long, env = "PEERFILL_ORIGIN", value_name = "URL")]
    origin: Option<OriginTemplate>,
    /// The bound on the process's resident memory [default: 256Mi]
    #[arg(long, env = "PEERFILL_MEMORY", value_name = "SIZE")]
    memory: Option<Size>,
    /// Where the disk tier lives; a folder for this node alone [default: no disk tier]
    #[arg(long, env = "PEERFILL_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Worker threads [default: the CPUs that it may use, up to one for each 8Mi of memory]
    #[arg(long, env = "PEERFILL_THREADS", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_THREADS))]
    threads: Option<u16>,
    /// A folder with ca.crt, tls.crt and tls.key, for mutual TLS between nodes; watched for changes [default: off]
    #[arg(long, env = "PEERFILL_TLS_DIR", value_name = "DIR")]
    tls_dir: Option<PathBuf>,
    /// Allow a peer port beyond loopback without TLS
    #[arg(long, env = "PEERFILL_INSECURE_PEERS", value_parser = clap::builder::BoolishValueParser::new())]
    insecure_peers: bool,
    /// The app API again, for callers that send the token [default: off]
    #[arg(long, env = "PEERFILL_PUBLIC_LISTEN", value_name = "ADDR", value_parser = address, requires = "token_file")]
    public_listen: Option<SocketAddr>,
    /// The bearer token of --public-listen; watched for changes
    #[arg(long, env = "PEERFILL_TOKEN_FILE", value_name = "FILE", requires = "public_listen")]
    token_file: Option<PathBuf>,
    /// A web origin whose pages may call the app API, such as https://shop.example; repeat it, or use commas
    #[arg(long, env = "PEERFILL_CORS_ORIGIN", value_name = "URL", value_delimiter = ',', value_parser = web_origin)]
    cors_origin: Vec<HeaderValue>,
    /// Keep /ready at 503 until the membership names this node
    #[arg(long, env = "PEERFILL_AWAIT_LISTING", value_parser = clap::builder::BoolishValueParser::new())]
    await_listing: bool,
    /// Log each request to the app API and the proxies, with its key
    #[arg(long, env = "PEERFILL_REQUEST_LOG", value_parser = clap::builder::BoolishValueParser::new())]
    request_log: bool,
}

impl Flags {
    pub fn into_config(self) -> anyhow::Result<Config> {
        let written =
            self.config.as_deref().map(|path| read(path, "settings", Settings::parse_unchecked)).transpose()?;
        if let Some(path) = self.config.as_deref().filter(|path| self.data_dir.is_some() && was_emptied(path)) {
            bail!(
                "the settings file {path:?} has been emptied, which would drop every group from the disk; write the settings again, or `{{}}` for the defaults"
            );
        }
        self.with_settings(written.unwrap_or_default())
    }

    pub fn with_settings(self, written: Settings) -> anyhow::Result<Config> {
        let name = self.name.unwrap_or_else(|| rustix::system::uname().nodename().to_string_lossy().into_owned());
        Member::check_name(&name).map_err(|cause| anyhow!("--name: {cause}"))?;

        let overrides = Overrides { memory: self.memory, origin: self.origin, has_disk: self.data_dir.is_some() };
        let settings = overrides.apply(written).map_err(|cause| anyhow!("the settings are invalid: {cause}"))?;

        for (name, _) in &self.proxy_listen {
            if !settings.groups.iter().any(|group| group.name == *name && group.origin.is_some()) {
                bail!(
                    "--proxy-listen: there is no group {name:?} with an origin; give --origin, or declare one in --config"
                );
            }
        }
        for (name, _) in &self.memcached_listen {
            if name != DEFAULT_GROUP && !settings.groups.iter().any(|group| group.name == *name) {
                bail!("--memcached-listen: there is no group {name:?}; declare it under `groups` in --config");
            }
        }
        let secrets = read_secrets(&settings, self.secrets_dir.as_deref());

        let tls = self.tls_dir.map(|folder| {
            let paths = TLS_FILES.map(|file| folder.join(file));
            read_all(&paths).and_then(|files| Tls::new(&files)).map(|tls| (paths, Arc::new(tls)))
        });
        let tls = tls.transpose().map_err(|cause| anyhow!("--tls-dir: {cause}"))?;
        let token = self.token_file.map(|path| {
            read_all(std::array::from_ref(&path))
                .and_then(|[file]| Token::new(&file))
                .map(|token| (path, Arc::new(token)))
        });
        let token = token.transpose().map_err(|cause| anyhow!("--token-file: {cause}"))?;

        let membership = match (&self.members, &self.join) {
            (Some(path), _) => read(path, "membership", Membership::parse)?,
            (None, Some(_)) => Membership::default(),
            (None, None) => {
                let me = Member::new(&name, self.peer_listen.unwrap_or(self.listen).to_string());
                Membership { members: vec![me], ..Membership::default() }
            }
        };
        // A client reads its members' settings, and keeps nothing. A pod sees new settings before it is given a volume.
        if settings.disk.is_some() && self.data_dir.is_none() {
            let cause = "the settings have `disk`, and this member has nowhere to keep it; give --data-dir";
            if self.await_listing {
                tracing::warn!("{cause}");
            } else if membership.member(&name).is_some() {
                bail!(cause);
            }
        }
        let cpus = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let threads = self.threads.map_or(cpus.min((settings.memory().0 / MEMORY_A_THREAD) as usize), usize::from);
        let peers_may_leave_loopback = tls.is_some() || self.insecure_peers;
        let listed_at = self.members.as_ref().and_then(|_| membership.member(&name)?.address.parse().ok());
        if let Some(address) = self.peer_listen.or(listed_at) {
            PeerPort::check_exposure(address, peers_may_leave_loopback).map_err(|cause| anyhow!(cause))?;
        }
        Ok(Config {
            name,
            settings,
            membership,
            members: self.members,
            join: self.join,
            listen: Some(self.listen),
            peer_listen: self.peer_listen,
            admin_listen: self.admin_listen,
            proxy_listen: self.proxy_listen,
            memcached_listen: self.memcached_listen,
            secrets_dir: self.secrets_dir,
            data_dir: self.data_dir,
            secrets,
            threads,
            await_listing: self.await_listing,
            request_log: self.request_log,
            opens_group_ports: true,
            settings_file: self.config,
            overrides,
            tls,
            peers_may_leave_loopback,
            public_listen: self.public_listen,
            token,
            web_origins: self.cors_origin,
            release_freed_pages: || {},
            host: None,
        })
    }
}

fn was_emptied(path: &Path) -> bool {
    LastWrite::over_older(path).is_some() && document::read(path).is_ok_and(|bytes| document::is_blank(&bytes))
}

/// The error names the file, as the `what` file.
pub fn read<D>(path: &Path, what: &str, parse: fn(&[u8]) -> Result<D, document::DocumentError>) -> anyhow::Result<D> {
    await_rewrite(path);
    document::read(path).and_then(|bytes| parse(&bytes)).map_err(|error| anyhow!("the {what} file {path:?} {error}"))
}
