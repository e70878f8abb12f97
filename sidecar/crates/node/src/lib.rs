//! A node.

pub mod caching;
pub mod command;
pub mod events;
pub mod glob;
pub mod groups;
pub mod metrics;
pub mod near;
pub mod node;
pub mod origin;
pub mod overview;
pub mod peer;
pub mod ring;
pub mod rmw;
pub mod trace;
