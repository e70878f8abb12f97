//! Puts a node together from real parts, for `peerfill serve` and for the library.
//!
//! [`Options`] say what is wanted. [`Config`] has read and checked the files that they name. `start` assembles the node,
//! opens its ports, and follows the files as they change.

mod addresses;
mod config;
mod descriptors;
mod group_ports;
mod join;
mod log_queue;
mod options;
mod parser;
mod ports;
mod process;
mod reload;
mod settings;
mod start;
mod tiers;
mod watch;
mod writing;

pub use addresses::{USUAL_APP_ADDRESS, address, group_and_address, host_and_port, web_origin};
pub use config::{Config, read_settings};
pub use log_queue::LogQueue;
pub(crate) use options::Host;
pub use options::{Files, MAX_THREADS, Options, Ports};
pub use ports::listen;
pub use start::run;
pub(crate) use start::{runtime, start};
pub use watch::Presence;
