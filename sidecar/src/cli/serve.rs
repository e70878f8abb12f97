//! The flags of `peerfill serve`.

use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::PathBuf;

use http::HeaderValue;
use peerfill::serve::{
    self, Config, Files, LogQueue, MAX_THREADS, Options, Ports, USUAL_APP_ADDRESS, address, group_and_address,
    host_and_port, web_origin,
};
use peerfill_crds::{OriginTemplate, Size};

use super::outcome::{Outcome, Unmet};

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
    /// A peer port to ask for the membership when no member of the ring answers; every address of the name is tried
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
    #[arg(long, env = "PEERFILL_THREADS", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=i64::from(MAX_THREADS)))]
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
