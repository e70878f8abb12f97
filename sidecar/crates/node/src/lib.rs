//! One node of a peerfill ring, without its ports. This crate is not a stable interface.
//!
//! **It owns** the ring, the peer protocol, loads from origins, and what happens to a key. Start at [`api`] for a request,
//! and at [`Node::new`] for how the components fit. `ARCHITECTURE.md` has the paths and the order of the locks.
//!
//! **It may not know** a caller's protocol, the command line or the allocator. It gets its clock, tasks, network and origin
//! from outside, so the simulation runs the same code as the program.
//!
//! **It keeps** one invariant, from which the promises follow: an entry on a node that holds a quorum lease is the current
//! value of its key. [`ring`] says why that holds.

// The three handles on a node, and their assembly.
mod admin;
pub mod api;
mod drain;
mod node;
mod peer_service;

// The components.
mod base;
mod cluster;
mod current_view;
mod driver;
mod env;
mod event_bus;
mod failover;
mod fallback;
mod fill_lease;
mod flight;
mod former_owners;
mod handoff;
mod invalidation_queue;
mod loader;
mod local_store;
mod lock_expiry;
mod near_cache;
mod near_grants;
mod owner;
mod replication;
mod routing;
mod rpc;
mod shards;
mod status;
mod streams;
#[cfg(test)]
mod testing;

// What the components are built from: messages, rules and connections.
pub mod caching;
pub mod command;
pub mod connector;
pub mod events;
mod found;
pub mod glob;
pub mod groups;
mod headers;
pub mod metrics;
pub mod near;
mod net;
pub mod origin;
pub mod overview;
pub mod peer;
pub mod ring;
pub mod rmw;
mod time_slices;
pub mod trace;

pub use admin::Admin;
pub use api::Api;
pub use cluster::MembershipError;
pub use drain::Drain;
pub use event_bus::Listener;
pub use fill_lease::LONGEST_FILL_LEASE;
pub use node::{Node, Parts};
pub use peer_service::PeerService;
pub use routing::{Limited, Subscription, Totals, ValueStream};
pub use status::{Problems, Readiness, Subject};
pub use time_slices::TimeSlice;
