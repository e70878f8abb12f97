//! The `peerfill` binary as its users meet it: real processes, real sockets, and counts taken at the origin.

mod api;
mod certificates;
mod copies;
mod eviction;
mod failures;
mod freshness;
mod handoff;
mod keys;
mod limits;
mod loads;
mod membership;
mod memory;
mod near;
mod origins;
mod routes;
mod security;
mod settings;
mod shutdown;
mod steady_traffic;
mod support;
