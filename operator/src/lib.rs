//! Runs peerfill rings on Kubernetes.
//!
//! This crate owns the objects that a `CacheCluster` becomes, its status, its certificates and its membership. It may
//! not know how a node works inside: it shares only `peerfill-crds` with the nodes, and never sees a key or a value of
//! an app's.
//!
//! Every replica watches and probes, so that a standby knows the rings when it takes over. Only the leader writes. Each
//! ring's membership is published by a task of its own, so that it never waits for a reconcile.
//!
//! The layers, from the top. Imports run only downward, and `e2e/tests/imports.rs` has the exact order.
//!
//! | modules | job |
//! |---|---|
//! | `process`, `check` | start one replica; report on a Kubernetes cluster from outside |
//! | `controller`, `webhook`, `admin` | take in watch events, admission reviews and scrapes |
//! | `reconcile` | one pass over one `CacheCluster` |
//! | `events`, `certificates`, `settings_refresh`, `status`, `volumes` | the steps of a pass |
//! | `apply`, `membership`, `clients` | write the children; probe the members and publish the membership; follow the apps' pods |
//! | `children` | builds the objects, with no I/O |
//! | `pods`, `versions`, `zones`, `leader`, `metrics` | what the replica knows |
//! | `cluster`, `client_options` | the spec |
//! | `api`, `cpu`, `listener`, `lists`, `loss`, `mesh`, `names`, `problem`, `sizing` | shared helpers |

mod admin;
mod api;
mod apply;
mod certificates;
mod check;
mod children;
mod client_options;
mod clients;
mod cluster;
mod controller;
mod cpu;
mod definition;
mod events;
mod leader;
mod listener;
mod lists;
mod loss;
mod membership;
mod mesh;
mod metrics;
mod names;
mod options;
mod pods;
mod problem;
mod process;
mod reconcile;
#[cfg(test)]
mod released;
mod settings_refresh;
mod sizing;
mod smoke;
mod status;
mod versions;
mod volumes;
mod webhook;
mod zones;

pub use check::check;
pub use definition::definition_yaml;
pub use options::Options;
pub use process::run;
pub use smoke::smoke_test;

/// The rule for who is in a ring, which the node's simulation runs too. It is not a stable interface.
#[doc(hidden)]
pub mod ring_rule {
    pub use crate::cluster::ClusterId;
    pub use crate::membership::{Contact, Observation, next_membership};
    pub use crate::pods::MemberPod;
}
