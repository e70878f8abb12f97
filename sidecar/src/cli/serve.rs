//! The flags of `peerfill serve`.

use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::PathBuf;

use http::HeaderValue;
use peerfill::serve::{
    self, Config, Files, LogQueue, MAX_THREADS, Options, Ports, Presence, USUAL_APP_ADDRESS, address,
    group_and_address, host_and_port, web_origin,
};
use peerfill_crds::{OriginTemplate, Size};

use super::outcome::{Outcome, Unmet};

#[derive(Debug, clap::Args)]
pub struct Flags {
    /// The settings file, in YAML or JSON; changes to `groups` and `refreshPool` apply without a restart
    #[arg(long, env = "PEERFILL_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// This node's name [default: the host name]
    #[arg(long, env = "PEERFILL_NAME")]
    name: Option<String>,
    /// The membership file, reloaded when it changes [default: a ring with only this node]
    #[arg(long, env = "PEERFILL_MEMBERS", value_name = "FILE")]
    members: Option<PathBuf>,
    /// A peer port to fetch the membership from when no known member answers; every address of HOST is tried
    #[arg(long, env = "PEERFILL_JOIN", value_name = "HOST:PORT", value_parser = host_and_port)]
    join: Option<String>,
    /// The address of the app API, the HTTP API that applications use
    #[arg(long, env = "PEERFILL_LISTEN", value_name = "ADDR", default_value = USUAL_APP_ADDRESS, value_parser = address)]
    listen: SocketAddr,
    /// The address for traffic between nodes [default: this member's address in the membership]
    #[arg(long, env = "PEERFILL_PEER_LISTEN", value_name = "ADDR", value_parser = address)]
    peer_listen: Option<SocketAddr>,
    /// An address that serves only the status page, /health, /ready and /metrics [default: off]
    #[arg(long, env = "PEERFILL_ADMIN_LISTEN", value_name = "ADDR", value_parser = address)]
    admin_listen: Option<SocketAddr>,
    /// The address of a caching reverse proxy for a group's origin; repeat the flag or use commas [default: off]
    #[arg(long, env = "PEERFILL_PROXY_LISTEN", value_name = "[GROUP=]ADDR", value_delimiter = ',', value_parser = group_and_address)]
    proxy_listen: Vec<(String, SocketAddr)>,
    /// The address of a memcached listener for a group, with no authentication; repeat the flag or use commas [default:
    /// off]
    #[arg(long, env = "PEERFILL_MEMCACHED_LISTEN", value_name = "[GROUP=]ADDR", value_delimiter = ',', value_parser = group_and_address)]
    memcached_listen: Vec<(String, SocketAddr)>,
    /// The directory with the secrets that the settings refer to, each in a file NAME/KEY; reloaded when they change
    #[arg(long, env = "PEERFILL_SECRETS_DIR", value_name = "DIR")]
    secrets_dir: Option<PathBuf>,
    /// The origin URL of the group `default`, such as http://catalog:8080/products/{key}
    #[arg(long, env = "PEERFILL_ORIGIN", value_name = "URL")]
    origin: Option<OriginTemplate>,
    /// The limit on the process's resident memory [default: 256Mi]
    #[arg(long, env = "PEERFILL_MEMORY", value_name = "SIZE")]
    memory: Option<Size>,
    /// The directory for the disk tier; each node needs its own [default: no disk tier]
    #[arg(long, env = "PEERFILL_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// The number of worker threads [default: the available CPUs, but at most one for each 8Mi of memory]
    #[arg(long, env = "PEERFILL_THREADS", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=i64::from(MAX_THREADS)))]
    threads: Option<u16>,
    /// A directory with ca.crt, tls.crt and tls.key, for mutual TLS between nodes; reloaded when they change [default:
    /// off]
    #[arg(long, env = "PEERFILL_TLS_DIR", value_name = "DIR")]
    tls_dir: Option<PathBuf>,
    /// Allow the peer port to listen on a non-loopback address without TLS
    #[arg(long, env = "PEERFILL_INSECURE_PEERS", value_parser = clap::builder::BoolishValueParser::new())]
    insecure_peers: bool,
    /// A second address for the app API, which requires the bearer token in --token-file [default: off]
    #[arg(long, env = "PEERFILL_PUBLIC_LISTEN", value_name = "ADDR", value_parser = address, requires = "token_file")]
    public_listen: Option<SocketAddr>,
    /// A file with the bearer token for --public-listen; reloaded when it changes
    #[arg(long, env = "PEERFILL_TOKEN_FILE", value_name = "FILE", requires = "public_listen")]
    token_file: Option<PathBuf>,
    /// A web origin that may call the app API (CORS), such as https://shop.example; repeat the flag or use commas
    #[arg(long, env = "PEERFILL_CORS_ORIGIN", value_name = "URL", value_delimiter = ',', value_parser = web_origin)]
    cors_origin: Vec<HeaderValue>,
    /// Return 503 from /ready until this node is in the membership
    #[arg(long, env = "PEERFILL_AWAIT_LISTING", value_parser = clap::builder::BoolishValueParser::new())]
    await_listing: bool,
    /// Start even if the files of --config or --tls-dir are missing or empty, and use them when they appear
    #[arg(long, env = "PEERFILL_OPTIONAL_FILES", value_parser = clap::builder::BoolishValueParser::new(), conflicts_with = "data_dir")]
    optional_files: bool,
    /// Log each request to the app API and the proxies, including its key
    #[arg(long, env = "PEERFILL_REQUEST_LOG", value_parser = clap::builder::BoolishValueParser::new())]
    request_log: bool,
}

impl From<Flags> for Options {
    fn from(flags: Flags) -> Self {
        Self {
            name: flags.name,
            join: flags.join,
            origin: flags.origin,
            memory: flags.memory,
            threads: flags.threads.map(usize::from),
            insecure_peers: flags.insecure_peers,
            awaits_membership: flags.await_listing,
            files: Files {
                settings: flags.config,
                members: flags.members,
                token: flags.token_file,
                secrets_dir: flags.secrets_dir,
                data_dir: flags.data_dir,
                tls_dir: flags.tls_dir,
                presence: if flags.optional_files { Presence::Optional } else { Presence::Required },
            },
            ports: Ports {
                app: Some(flags.listen),
                public: flags.public_listen,
                peer: flags.peer_listen,
                admin: flags.admin_listen,
                proxies: flags.proxy_listen,
                memcached: flags.memcached_listen,
                web_origins: flags.cors_origin,
                logs_requests: flags.request_log,
                skips_group_ports: false,
            },
        }
    }
}

pub(super) fn run(options: Options, log: &LogQueue) -> Outcome {
    let outcome = catch_unwind(AssertUnwindSafe(|| read_and_serve(options, log)));
    log.flush();
    outcome.unwrap_or_else(|panic| resume_unwind(panic))
}

fn read_and_serve(options: Options, log: &LogQueue) -> Outcome {
    #[cfg(feature = "jemalloc")]
    let release_freed_pages = crate::allocator::release_freed_pages;
    #[cfg(not(feature = "jemalloc"))]
    let release_freed_pages = || {};
    let config = Config::read(options, release_freed_pages).map_err(Unmet::BadInput)?;
    Ok(serve::run(config, log)?)
}
