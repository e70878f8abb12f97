//! Starting a node, and running it until it is told to stop.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use peerfill_node::origin::{ForwardProxies, HttpOrigin};
use peerfill_node::peer::{Dialler, Network, PeerPort, TcpNetwork};
use peerfill_node::ring::Geometry;
use peerfill_node::{Drain, Node, Parts};
use peerfill_store::clock::{Clock, TokioTasks};
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};

use super::config::Config;
use super::descriptors::Descriptors;
use super::group_ports::GroupPorts;
use super::log_queue::LogQueue;
use super::options::Host;
use super::ports::{self, AppFronts, BoundPorts};
use super::{join, process, reload, settings, tiers};
use crate::front::{self, Admission, Front, Port};

pub fn run(config: Config, log: &LogQueue) -> Result<()> {
    process::raise_descriptor_limit();
    let runtime = runtime(&config)?;
    let outcome = runtime.block_on(serve_until_signal(config, log));
    runtime.shutdown_background();
    outcome
}

pub(crate) fn runtime(config: &Config) -> Result<Runtime> {
    let threads = config.threads();
    let mut builder = match threads {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    // Blocking threads look up names, read the files that are watched, and do the tiers' I/O.
    builder.worker_threads(threads).max_blocking_threads(32).enable_all().build().context("cannot start threads")
}

async fn serve_until_signal(config: Config, log: &LogQueue) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut told_to_stop = async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };
    let running = start(config).await?;
    log.count_drops_in(running.node.api.metrics().fronts.dropped_log_lines.clone());
    told_to_stop().await;
    tracing::info!("shutting down; send a second signal to exit immediately");
    tokio::select! { () = running.stop() => {}, () = told_to_stop() => {} }
    Ok(())
}

pub(crate) struct Running {
    pub(crate) node: Arc<Node>,
    /// Of every port that apps use.
    pub(crate) apps: Drain,
    peers: Drain,
}

impl Running {
    /// Hands off its keys and finishes its requests, within the grace period.
    pub(crate) async fn stop(&self) {
        self.node.stop(&self.apps, &self.peers).await;
    }
}

pub(crate) async fn start(config: Config) -> Result<Running> {
    let wanted = &config.options.ports;
    let (peer_port, mut peer_listeners) =
        PeerPort::new(wanted.peer, config.peers_may_leave_loopback()).map_err(|cause| anyhow!(cause))?;
    let descriptors = Descriptors::of_this_process(&config.settings);
    let (node, dialler) = assemble(&config, peer_port, descriptors.origins)?;
    let admission = Arc::new(Admission::new(node.api.budget(), descriptors.callers));
    let app_fronts = AppFronts::new(&node.api, &admission, wanted);
    let app_ports = BoundPorts::bind(&config, &app_fronts)?;
    if let Some(address) = wanted.admin {
        // Its drain never begins, so that probes are answered while the node stops.
        let front = Front::http(&node.api, &Drain::default(), Port::Admin(ports::readiness(&config)));
        tokio::spawn(front.serve(ports::listen("--admin-listen", address)?, admission.clone()));
    }
    let peers = Drain::default();
    let port = front::PeerPort { service: node.peer_service.clone(), admin: node.admin.clone(), tls: config.tls() };
    let peer_front = Front::http(&node.api, &peers, Port::Peer(port));
    tokio::spawn(async move {
        while let Some(listener) = peer_listeners.recv().await {
            tokio::spawn(peer_front.clone().serve(listener, admission.clone()));
        }
    });

    reload::follow_files(&node, &config);
    if let Some(seed) = &config.options.join {
        join::start(&node, dialler, seed, config.membership.epoch).await;
    }
    // Before the node can be ready, so that an app which waited for that finds its group's ports.
    let mut group_ports = GroupPorts::new(&node, &app_fronts, wanted);
    group_ports.follow_groups().await;
    settings::follow(&node, &config, group_ports);
    node.start();
    app_ports.serve();
    ports::warn_of_unguarded(wanted);
    Ok(Running { node, apps: app_fronts.drain, peers })
}

fn assemble(config: &Config, port: PeerPort, origin_connections: usize) -> Result<(Arc<Node>, Dialler)> {
    let settings = config.settings.clone();
    let geometry = Geometry::STANDARD;
    let clock = Clock::system();
    let (tiers, near_tier, metrics) = tiers::open(config, clock, geometry.slots)?;
    let budget = tiers.budget().clone();
    let dialler = Dialler::new(config.tls(), metrics.fronts.failed_handshakes.clone());
    let network = Arc::new(TcpNetwork::new(port, dialler.clone(), budget.clone(), settings.peer_timeout()));
    if let Some(me) = config.membership.member(&config.name).filter(|_| !config.options.is_alone()) {
        network.listen_as(me).map_err(|cause| anyhow!(cause))?;
    }
    let http = HttpOrigin::new(budget, origin_connections, ForwardProxies::from_env());
    let parts = Parts {
        name: config.name.clone(),
        clock,
        tasks: Arc::new(TokioTasks),
        origin: match &config.host {
            Host::Program { origin, .. } => origin(http),
            Host::OwnProcess { .. } => Arc::new(http),
        },
        secrets: config.secrets.clone(),
        metrics,
        is_alone: config.options.is_alone() && config.options.ports.peer.is_none(),
        settings,
        geometry,
        network,
        tiers,
        near_tier,
    };
    Ok((Arc::new(Node::new(parts, config.membership.clone())), dialler))
}
