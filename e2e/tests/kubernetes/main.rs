//! Scenarios on a real Kubernetes, driven through kubectl and Helm. `make e2e` runs them, one at a time, from a place
//! that can reach pods and that pods can reach.

mod app;
mod cache;
mod secrets;
mod tools;

mod access;
mod faults;
mod injection;
mod lifecycle;
mod renewal;
mod serving;
mod topologies;
mod warmth;
