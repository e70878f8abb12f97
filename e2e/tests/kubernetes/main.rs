//! Scenarios on a real Kubernetes, driven through kubectl and Helm. `make e2e` runs them, one at a time, from a place
//! that can reach pods and that pods can reach.

mod app;
mod cache;
mod operator;
mod secrets;
mod tools;

mod access;
mod admission;
mod chart;
mod claims;
mod disks;
mod faults;
mod injection;
mod ipv6;
mod lifecycle;
mod monitoring;
mod newcomer;
mod power;
mod renewal;
mod serving;
mod settings;
mod topologies;
mod trouble;
mod warmth;
