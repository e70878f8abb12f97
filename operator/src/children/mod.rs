//! The objects that a `CacheCluster` becomes. Nothing here talks to Kubernetes.
//!
//! They are JSON, not typed, so that a pod template may hold fields that are newer than this release.

mod access;
pub(crate) mod disk;
mod merge;
mod metadata;
pub(crate) mod node;
mod objects;
mod pod;
pub(crate) mod probes;
mod release;
mod template;

pub(crate) use access::OperatorSource;
pub(crate) use metadata::metadata;
pub(crate) use objects::{TRIAL, build, stateful_set, trial};
pub(crate) use release::{Image, Release, image_of};
pub(crate) use template::Template;

#[cfg(test)]
mod tests;
