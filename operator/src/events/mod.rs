//! Kubernetes Events: those that the operator writes of a `CacheCluster`, and those that it reads of its pods.

mod announce;
mod inquire;

pub use announce::Announcer;
pub use inquire::Inquiry;
