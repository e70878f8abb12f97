//! How a node calls its peers. The program's is [`TcpNetwork`](super::TcpNetwork), and the simulation has its own.

use std::net::IpAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use peerfill_crds::Member;

use super::message::{Answer, Envelope};

pub trait Network: Send + Sync {
    fn call<'a>(&'a self, to: &'a Arc<Member>, envelope: Envelope) -> BoxFuture<'a, Result<Answer, CallError>>;

    /// Closes the connections to a peer, so that the next call dials afresh.
    fn disconnect(&self, name: &str);

    /// Makes sure that peers can reach this node. It must succeed before the node acts as a member, because peers
    /// may take a refused connection to mean that the process is gone.
    fn listen_as(&self, me: &Member) -> Result<(), String>;

    fn is_listening(&self) -> bool;

    fn own_ip(&self) -> Option<IpAddr>;
}

/// What a caller's certificate allows. Without TLS, every caller is taken for a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Member,
    /// It may read and write keys, but supply no membership and take no slot.
    Client,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallError {
    /// No process of that name is at the address, or a firewall says so.
    Refused,
    /// The peer did not act on the request.
    Unsent,
    /// The peer may have acted on the request.
    Lost,
}
