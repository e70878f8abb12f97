//! The ports. A front parses a request into a [`Command`](crate::command::Command), and formats the reply.

mod access;
mod admin;
mod api;
mod connection;
mod listener;
mod peer_frames;
mod peer_port;
mod range;
mod request;
mod response;

use std::sync::Arc;

pub use access::{Access, Token};
pub use listener::{Drain, serve};

use crate::node::Node;
use crate::peer::Tls;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    App,
    Peer,
    Admin,
}

/// What every connection of one port shares.
pub struct Front {
    pub port: Port,
    pub node: Arc<Node>,
    /// Whether `/ready` waits for a list that names this node.
    pub must_be_listed: bool,
    pub drain: Drain,
    pub access: Access,
    pub tls: Option<Arc<Tls>>,
}
