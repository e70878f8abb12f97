//! The kinds of HTTP port, each with what only it needs.

use std::sync::Arc;

use peerfill_node::peer::Tls;
use peerfill_node::{Admin, Api, Drain, PeerService, Readiness};

use super::access::Access;
use super::admission::PortKind;

/// What every connection of one HTTP port shares.
pub(crate) struct HttpFront {
    pub(super) api: Api,
    pub(super) drain: Drain,
    pub(super) port: Port,
}

pub(crate) enum Port {
    App(AppPort),
    Proxy(ProxyPort),
    Peer(PeerPort),
    /// With what `/ready` waits for.
    Admin(Readiness),
}

pub(crate) struct AppPort {
    pub(crate) access: Access,
    /// What `/ready` waits for.
    pub(crate) readiness: Readiness,
    pub(crate) logs_requests: bool,
}

pub(crate) struct ProxyPort {
    pub(crate) group: String,
    pub(crate) logs_requests: bool,
}

/// The one port that has more of the node than its `Api`.
pub(crate) struct PeerPort {
    pub(crate) service: Arc<PeerService>,
    /// The operator reads a member's status and sends it memberships on this port.
    pub(crate) admin: Admin,
    pub(crate) tls: Option<Arc<Tls>>,
}

impl Port {
    /// `None` for a proxy, where credentials and preflights are the origin's to answer.
    pub(super) fn access(&self) -> Option<&Access> {
        static NO_TOKEN_OR_WEB_ORIGIN: Access = Access { token: None, web_origins: Vec::new() };
        match self {
            Self::App(port) => Some(&port.access),
            Self::Peer(_) | Self::Admin(_) => Some(&NO_TOKEN_OR_WEB_ORIGIN),
            Self::Proxy(_) => None,
        }
    }

    pub(super) fn kind(&self) -> PortKind {
        match self {
            Self::App(port) if port.access.token.is_some() => PortKind::Public,
            Self::App(_) => PortKind::App,
            Self::Proxy(_) => PortKind::Proxy,
            Self::Peer(_) => PortKind::Peer,
            Self::Admin(_) => PortKind::Admin,
        }
    }

    pub(super) fn logs_requests(&self) -> bool {
        match self {
            Self::App(port) => port.logs_requests,
            Self::Proxy(port) => port.logs_requests,
            Self::Peer(_) | Self::Admin(_) => false,
        }
    }

    pub(super) fn tls(&self) -> Option<&Arc<Tls>> {
        match self {
            Self::Peer(port) => port.tls.as_ref(),
            _ => None,
        }
    }
}
