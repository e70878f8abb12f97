//! `peerfill serve`: puts a node together from real parts, and runs it until it is told to stop.

mod addresses;
mod config;
mod flags;
mod group_ports;
mod join;
mod process;
mod reload;
mod settings;
mod tiers;
mod watch;
mod writing;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use addresses::{USUAL_APP_ADDRESS, address};
use anyhow::{Context, anyhow};
pub use config::{Config, Host};
pub use flags::{Flags, read};
use futures_util::FutureExt;
use peerfill_node::origin::HttpOrigin;
use peerfill_node::peer::{self, Dialler, Network, PeerPort, TcpNetwork};
use peerfill_node::ring::Geometry;
use peerfill_node::{Drain, Node, Parts, Readiness};
use peerfill_store::clock::{Clock, TokioTasks};
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{sleep, timeout};

use self::group_ports::GroupPorts;
use crate::front::{self, Access, Front, PeerHandles, Port, RequestLog};

/// How long a starting node looks for a newer list through `--join`, before it acts on the one that it has.
const FIRST_JOIN: Duration = Duration::from_secs(2);
/// By then the watched files have had their first reading.
const STARTED_AFTER: Duration = Duration::from_millis(500);

pub fn run(config: Config) -> anyhow::Result<()> {
    process::raise_descriptor_limit();
    let runtime = runtime(&config)?;
    let outcome = runtime.block_on(serve(config));
    runtime.shutdown_background();
    outcome
}

pub fn runtime(config: &Config) -> anyhow::Result<Runtime> {
    let mut builder = match config.threads {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    // Blocking threads look up names, read the files that are watched, and do the tiers' I/O.
    builder.worker_threads(config.threads).max_blocking_threads(32).enable_all().build().context("cannot start threads")
}

fn listen(flag: &str, address: SocketAddr) -> anyhow::Result<TcpListener> {
    peer::bind(address).map_err(|error| {
        anyhow!("cannot listen on {address}: {error}; stop what uses it, or give another address with {flag}")
    })
}

fn assemble(config: &Config, port: PeerPort) -> anyhow::Result<(Arc<Node>, Dialler)> {
    let (settings, geometry) = (config.settings.clone(), Geometry::STANDARD);
    let clock = Clock::system();
    let (tiers, near_tier, metrics) = tiers::open(config, clock, geometry.slots)?;
    let budget = tiers.budget().clone();
    let dialler = Dialler::new(config.tls.clone().map(|(_, tls)| tls), metrics.fronts.failed_handshakes.clone());
    let network = Arc::new(TcpNetwork::new(port, dialler.clone(), budget.clone(), settings.peer_timeout()));
    if let Some(me) = config.membership.member(&config.name).filter(|_| !config.is_alone()) {
        network.listen_as(me).map_err(|cause| anyhow!(cause))?;
    }
    let parts = Parts {
        name: config.name.clone(),
        clock,
        tasks: Arc::new(TokioTasks),
        origin: match &config.host {
            Some(host) => (host.origin)(HttpOrigin::new(budget.clone())),
            None => Arc::new(HttpOrigin::new(budget.clone())),
        },
        secrets: config.secrets.clone(),
        metrics,
        is_alone: config.is_alone() && config.peer_listen.is_none(),
        settings,
        geometry,
        network,
        tiers,
        near_tier,
    };
    Ok((Arc::new(Node::new(parts, config.membership.clone())), dialler))
}

async fn serve(config: Config) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut told_to_stop = async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };
    let running = start(config).await?;
    tokio::spawn(sleep(STARTED_AFTER).map(|()| process::shed_startup_code()));
    told_to_stop().await;
    tracing::info!("told to stop; a second signal ends it at once");
    tokio::select! { () = running.stop() => {}, () = told_to_stop() => {} }
    Ok(())
}

pub struct Running {
    pub node: Arc<Node>,
    /// Of every port that apps use.
    pub apps: Drain,
    pub peers: Drain,
}

pub async fn start(config: Config) -> anyhow::Result<Running> {
    let (port, mut peer_listeners) =
        PeerPort::new(config.peer_listen, config.peers_may_leave_loopback).map_err(|cause| anyhow!(cause))?;
    let (node, dialler) = assemble(&config, port)?;
    let app_listener = config.listen.map(|address| listen("--listen", address)).transpose()?;
    let public_listener = config.public_listen.map(|address| listen("--public-listen", address)).transpose()?;
    let proxy_listeners = (config.proxy_listen.iter())
        .map(|(group, address)| Ok((group.clone(), listen("--proxy-listen", *address)?)))
        .collect::<anyhow::Result<Vec<_>>>()?;
    let memcached_listeners = (config.memcached_listen.iter())
        .map(|(group, address)| Ok((Port::Memcached { group: group.clone() }, listen("--memcached-listen", *address)?)))
        .collect::<anyhow::Result<Vec<_>>>()?;
    let readiness = if config.await_listing { Readiness::Member } else { Readiness::MemberOrClient };
    let plain = |port| Front { readiness, ..Front::plain(port, &node.api, Drain::default()) };
    let access = |token| Access { token, web_origins: config.web_origins.clone() };
    let request_log = config
        .request_log
        .then(|| RequestLog::start(node.api.metrics().fronts.dropped_log_lines.clone()))
        .transpose()?;
    let logged = |front| Front { request_log: request_log.clone(), ..front };
    let app = Arc::new(Front { access: access(None), ..logged(plain(Port::App)) });
    let public = Front {
        access: access(config.token.clone().map(|(_, token)| token)),
        drain: app.drain.clone(),
        ..logged(plain(Port::App))
    };
    let peers = Arc::new(Front {
        tls: config.tls.clone().map(|(_, tls)| tls),
        peers: Some(PeerHandles { service: node.peer_service.clone(), admin: node.admin.clone() }),
        ..plain(Port::Peer)
    });
    if let Some(address) = config.admin_listen {
        tokio::spawn(front::serve(listen("--admin-listen", address)?, Arc::new(plain(Port::Admin))));
    }
    let peer_front = peers.clone();
    tokio::spawn(async move {
        while let Some(listener) = peer_listeners.recv().await {
            tokio::spawn(front::serve(listener, peer_front.clone()));
        }
    });
    reload::follow_files(&node, &config);
    if let Some(seed) = &config.join {
        // The file may be old enough to list this node alone, and it would then take writes for keys that it has lost.
        let has_newer_membership = node.admin.until(|view| view.ring.membership().epoch > config.membership.epoch);
        let _ = timeout(FIRST_JOIN, async {
            tokio::select! { _ = join::ask(&node, &dialler, seed) => {}, () = has_newer_membership => {} }
        })
        .await;
        tokio::spawn(join::keep_asking(node.clone(), dialler, seed.clone()));
    }
    // Before the node can be ready, so that an app which waited for that finds its group's ports.
    let mut group_ports = GroupPorts::new(&node, &app.drain, request_log.clone(), config.opens_group_ports);
    group_ports.follow_groups().await;
    settings::follow(&node, &config, group_ports);
    node.start();
    if let Some(listener) = app_listener {
        tracing::info!(name = node.api.name(), listen = %listener.local_addr()?, memory = %node.api.settings().memory(), "serving");
        tokio::spawn(front::serve(listener, app.clone()));
    }
    if let Some(listener) = public_listener {
        tokio::spawn(front::serve(listener, Arc::new(public)));
    }
    for (group, listener) in proxy_listeners {
        tokio::spawn(front::serve(
            listener,
            Arc::new(logged(Front::plain(Port::Proxy { group }, &node.api, app.drain.clone()))),
        ));
    }
    for (group, address) in config.proxy_listen.iter().filter(|(_, address)| !address.ip().is_loopback()) {
        tracing::warn!(group, %address, "the proxy is open to the network with no token, and so is its origin");
    }
    for (port, listener) in memcached_listeners {
        tokio::spawn(front::serve(listener, Arc::new(Front::plain(port, &node.api, app.drain.clone()))));
    }
    for (group, address) in config.memcached_listen.iter().filter(|(_, address)| !address.ip().is_loopback()) {
        tracing::warn!(group, %address, "the memcached port is open to the network, and no token guards it");
    }
    if let Some(listen) = config.listen.filter(|listen| !listen.ip().is_loopback()) {
        tracing::warn!(%listen, "the app API is open to the network with no token; --public-listen has one");
    }
    Ok(Running { apps: app.drain.clone(), peers: peers.drain.clone(), node })
}

impl Running {
    /// Hands over and finishes its requests, within the grace period.
    pub async fn stop(&self) {
        self.node.stop(&self.apps, &self.peers).await;
    }
}
