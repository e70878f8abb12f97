//! Runs peerfill rings on Kubernetes.
//!
//! For each `CacheCluster`, `reconcile` applies the objects that `children` builds and writes what `status` makes of the
//! ring. Beside it a task of `membership` probes the pods and publishes the list, so that no list waits for a reconcile.
//! `certificates` keeps each ring's CA, `volumes` its claims, and `webhook` gives labelled pods their client and refuses
//! bad specs.
//!
//! Every replica watches and probes, so that a standby knows the rings when it takes over. Only the `leader` writes.

mod admin;
mod api;
mod apply;
mod certificates;
mod children;
mod client_options;
mod cluster;
mod controller;
mod definition;
mod events;
mod leader;
mod listener;
mod membership;
mod metrics;
mod names;
mod nudge;
mod options;
mod pods;
mod problem;
mod process;
mod reconcile;
#[cfg(test)]
mod released;
mod sizing;
mod smoke;
mod status;
mod versions;
mod volumes;
mod webhook;
mod zones;

pub use definition::definition_yaml;
pub use options::Options;
pub use process::run;
pub use smoke::smoke_test;

/// The rule for who is in a ring, which the node's simulation runs too. It is not a stable interface.
#[doc(hidden)]
pub mod lists {
    pub use crate::cluster::ClusterId;
    pub use crate::membership::{Contact, Sighting, next_list};
    pub use crate::pods::MemberPod;
}
