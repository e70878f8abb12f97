//! Scenarios on a real Kubernetes, driven through kubectl and Helm. `make e2e` runs them from a place that can reach
//! pods and that pods can reach. There they see only the files and programs that `e2e/cluster/bundle` lists.
//!
//! Most share the cluster, each in its own namespace. Begin a scenario's name with `alone_` if it disturbs the operator or
//! a node, counts what the whole cluster does, or fills the CPUs.

mod app;
mod cache;
mod callers;
mod firewall;
mod operator;
mod secrets;
mod tools;
mod workload;

mod access;
mod admission;
mod chart;
mod claims;
mod clients;
mod clouds;
mod disks;
mod django;
mod faults;
mod injection;
mod ipv6;
mod lifecycle;
mod losses;
mod mesh;
mod monitoring;
mod newcomer;
mod policies;
mod power;
mod renewal;
mod serving;
mod settings;
mod teams;
mod topologies;
mod trouble;
mod warmth;
