//! The ports. A front parses a request, has the node carry it out, most often as a
//! [`KeyCommand`](peerfill_node::command::Command), and formats the reply.

mod access;
mod admin;
mod allowance;
mod api;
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
pub use listener::{Drain, serve};
pub use peer_frames::admit_call;
use peerfill_node::node::Node;
use peerfill_node::peer::Tls;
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
    pub node: Arc<Node>,
    /// Whether `/ready` waits for a list that names this node.
    pub must_be_in_ring: bool,
    pub drain: Drain,
    pub access: Access,
    pub tls: Option<Arc<Tls>>,
    pub request_log: Option<RequestLog>,
    pub delayed_flush: memcached::DelayedFlush,
}

impl Front {
    /// With no token, TLS, web origins or request log.
    pub fn plain(port: Port, node: &Arc<Node>, drain: Drain) -> Self {
        Self {
            port,
            node: node.clone(),
            must_be_in_ring: false,
            drain,
            access: Access::default(),
            tls: None,
            request_log: None,
            delayed_flush: Default::default(),
        }
    }
}
