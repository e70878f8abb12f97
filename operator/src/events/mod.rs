//! Kubernetes Events: those that the operator writes of a `CacheCluster`, and those that it reads of its pods.

mod diagnose;
mod record;

pub(crate) use diagnose::Diagnoser;
pub(crate) use record::EventRecorder;
