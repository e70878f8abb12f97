//! The ports. A front parses a request, has the node carry it out as a [`Command`](peerfill_node::api::Command), and
//! formats the reply.
//!
//! `listener` accepts connections, within the limits of `admission`. An HTTP request then goes through `conversation`, its port's router (such as `app`),
//! and its route (such as `app::cache`). Plain hits at the start of a connection take the `shortcut` instead.

mod access;
mod admin;
mod admission;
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
mod port;
mod proxy;
mod range;
mod request;
mod request_log;
mod response;
mod shortcut;
mod value;

pub(crate) use access::Access;
pub use access::Token;
pub(crate) use admission::{Admission, ConnectionLimits};
pub(crate) use listener::Front;
pub(crate) use port::{AppPort, PeerPort, Port, ProxyPort};
