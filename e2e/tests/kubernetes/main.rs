//! Scenarios on a real Kubernetes, driven through kubectl and Helm. `make e2e` runs them, one at a time, from a place
//! that can reach pods and that pods can reach.

mod cache;
mod tools;

mod faults;
mod lifecycle;
mod serving;
mod warmth;
