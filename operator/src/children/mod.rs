//! The objects that a `CacheCluster` becomes. Nothing here talks to Kubernetes.
//!
//! They are JSON, not typed, so that a pod template may hold fields that are newer than this release.

mod access;
pub mod disk;
mod image;
mod merge;
mod metadata;
pub mod node;
mod objects;
mod pod;
mod template;

pub use image::{Image, Release};
pub use metadata::metadata;
pub use objects::{TRIAL, build, stateful_set, trial};
pub use template::{Template, image_of};

#[cfg(test)]
mod tests;
