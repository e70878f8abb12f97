//! The ports. A front parses a request, has the node carry it out as a [`Command`](peerfill_node::api::Command), and
//! formats the reply.

mod access;
mod admin;
mod allowance;
mod app;
mod body;
mod code;
mod connection;
mod conversation;
mod departure;
mod ending;
mod listener;
pub mod memcached;
mod peer_frames;
mod peer_port;
mod proxy;
mod range;
mod request;
mod request_log;
mod response;
mod shortcut;
mod value;

use std::sync::Arc;

pub use access::{Access, Token};
pub use listener::serve;
use peerfill_node::peer::Tls;
use peerfill_node::{Admin, Api, Drain, PeerService, Readiness};
pub use request_log::RequestLog;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Port {
    App,
    Peer,
    Admin,
    Proxy { group: String },
    Memcached { group: String },
}

/// What every connection of one port shares.
pub struct Front {
    pub port: Port,
    pub api: Api,
    /// What `/ready` waits for.
    pub readiness: Readiness,
    pub drain: Drain,
    pub access: Access,
    pub tls: Option<Arc<Tls>>,
    pub request_log: Option<RequestLog>,
    pub delayed_flush: memcached::DelayedFlush,
    /// Only on the peer port.
    pub peers: Option<PeerHandles>,
}

/// What the peer port has beside its `Api`.
#[derive(Clone)]
pub struct PeerHandles {
    pub service: Arc<PeerService>,
    /// The operator reads a member's status and sends it memberships on this port.
    pub admin: Admin,
}

impl Front {
    /// With no token, TLS, web origins or request log.
    pub fn plain(port: Port, api: &Api, drain: Drain) -> Self {
        Self {
            port,
            api: api.clone(),
            readiness: Readiness::MemberOrClient,
            drain,
            access: Access::default(),
            tls: None,
            request_log: None,
            delayed_flush: Default::default(),
            peers: None,
        }
    }
}
