//! The ports that a node's options ask for, and the front that answers on each.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use peerfill_node::{Api, Drain, Readiness, peer};
use tokio::net::TcpListener;

use super::config::Config;
use super::options::Ports;
use crate::front::{Access, Admission, AppPort, Front, Port, ProxyPort, Token};

/// The error names the flag that gave the address.
pub fn listen(flag: &str, address: SocketAddr) -> Result<TcpListener> {
    peer::bind(address).map_err(|error| {
        anyhow!(
            "cannot listen on {address}: {error}; stop the process that uses it, or set another address with {flag}"
        )
    })
}

pub(super) fn readiness(config: &Config) -> Readiness {
    if config.options.awaits_membership { Readiness::Member } else { Readiness::MemberOrClient }
}

/// Makes the fronts that apps use.
#[derive(Clone)]
pub(super) struct AppFronts {
    api: Api,
    pub(super) drain: Drain,
    pub(super) admission: Arc<Admission>,
    logs_requests: bool,
}

impl AppFronts {
    pub(super) fn new(api: &Api, admission: &Arc<Admission>, ports: &Ports) -> Self {
        let admission = admission.clone();
        Self { api: api.clone(), drain: Drain::default(), admission, logs_requests: ports.logs_requests }
    }

    /// For a port that closes with the others, or sooner.
    pub(super) fn child(&self) -> Self {
        Self { drain: self.drain.child(), ..self.clone() }
    }

    fn app(&self, config: &Config, token: Option<Arc<Token>>) -> Front {
        let access = Access { token, web_origins: config.options.ports.web_origins.clone() };
        let port = AppPort { access, readiness: readiness(config), logs_requests: self.logs_requests };
        Front::http(&self.api, &self.drain, Port::App(port))
    }

    pub(super) fn proxy(&self, group: &str) -> Front {
        let port = ProxyPort { group: group.to_owned(), logs_requests: self.logs_requests };
        Front::http(&self.api, &self.drain, Port::Proxy(port))
    }

    pub(super) fn memcached(&self, group: &str) -> Front {
        Front::memcached(&self.api, &self.drain, group.to_owned())
    }
}

/// The apps' ports, bound and not yet answered. So an address that is taken stops the node before it joins a ring.
pub(super) struct BoundPorts {
    api: Api,
    admission: Arc<Admission>,
    app_address: Option<SocketAddr>,
    listeners: Vec<(TcpListener, Front)>,
}

impl BoundPorts {
    pub(super) fn bind(config: &Config, fronts: &AppFronts) -> Result<Self> {
        let ports = &config.options.ports;
        let mut listeners = Vec::new();
        let mut app_address = None;
        if let Some(address) = ports.app {
            let listener = listen("--listen", address)?;
            app_address = Some(listener.local_addr()?);
            listeners.push((listener, fronts.app(config, None)));
        }
        if let Some(address) = ports.public {
            let token = config.token.as_ref().ok_or_else(|| anyhow!("--public-listen needs --token-file"))?;
            listeners.push((listen("--public-listen", address)?, fronts.app(config, Some(token.current.clone()))));
        }
        for (group, address) in &ports.proxies {
            listeners.push((listen("--proxy-listen", *address)?, fronts.proxy(group)));
        }
        for (group, address) in &ports.memcached {
            listeners.push((listen("--memcached-listen", *address)?, fronts.memcached(group)));
        }
        Ok(Self { api: fronts.api.clone(), admission: fronts.admission.clone(), app_address, listeners })
    }

    pub(super) fn serve(self) {
        if let Some(listen) = self.app_address {
            tracing::info!(name = self.api.name(), %listen, memory = %self.api.settings().memory(), "serving");
        }
        for (listener, front) in self.listeners {
            tokio::spawn(front.serve(listener, self.admission.clone()));
        }
    }
}

pub(super) fn warn_of_unguarded(ports: &Ports) {
    for (group, address) in ports.proxies.iter().filter(|(_, address)| !address.ip().is_loopback()) {
        tracing::warn!(group, %address, "the proxy exposes its origin to the network without authentication");
    }
    for (group, address) in ports.memcached.iter().filter(|(_, address)| !address.ip().is_loopback()) {
        tracing::warn!(group, %address, "the memcached port is open to the network without authentication");
    }
    if let Some(listen) = ports.app.filter(|listen| !listen.ip().is_loopback()) {
        tracing::warn!(%listen, "the app API is open to the network with no token; use --public-listen to require one");
    }
}
