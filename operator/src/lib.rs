//! Runs peerfill rings on Kubernetes.
//!
//! For each `CacheCluster`, `reconcile` applies the objects that `children` builds and writes what `status` makes of the
//! ring. Beside it a task of `membership` probes the pods and publishes the list, so that no list waits for a reconcile.
//! `certificates` keeps each ring's CA, and `webhook` gives labelled pods their client.

mod apply;
mod certificates;
mod children;
mod cluster;
mod controller;
mod definition;
mod membership;
mod pods;
mod problem;
mod reconcile;
mod status;
mod webhook;

pub use children::Image;
pub use controller::run;
pub use definition::definition_yaml;

/// The operator's name as a field manager, in labels and in the files that it writes.
const OPERATOR: &str = "peerfill-operator";
