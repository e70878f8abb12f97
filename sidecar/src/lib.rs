//! A cache that loads each key once, however many callers on however many nodes ask for it.
//!
//! [`Cache`] runs a node inside your program, with a closure as its loader:
//!
//! ```
//! use peerfill::{Cache, Value};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), peerfill::Error> {
//! let cache = Cache::builder()
//!     .loader("default", |key| async move { Ok(Some(Value::new(key.to_ascii_uppercase()))) })
//!     .start()
//!     .await?;
//! assert_eq!(cache.group("default")?.get("hello").await?.unwrap(), "HELLO");
//! cache.stop().await;
//! # Ok(())
//! # }
//! ```
//!
//! `examples/embedded.rs` adds a [`Tier`] and hooks.

mod library;

pub use bytes::Bytes;
pub use library::{BoxError, Builder, Cache, Error, ErrorKind, Event, EventKind, Group, Tier, Value};

// These are public for the binary, the simulation and the benchmarks, and are not a stable interface. Imports run one
// way: `serve` starts the `front`s, which hand commands to the `node`, which uses the rest.
#[doc(hidden)]
pub mod caching;
#[doc(hidden)]
pub mod command;
#[doc(hidden)]
pub mod events;
#[doc(hidden)]
pub mod failure;
#[doc(hidden)]
pub mod front;
#[doc(hidden)]
pub mod glob;
#[doc(hidden)]
pub mod groups;
#[doc(hidden)]
pub mod host;
#[doc(hidden)]
pub mod key;
#[doc(hidden)]
pub mod metrics;
#[doc(hidden)]
pub mod near;
#[doc(hidden)]
pub mod node;
#[doc(hidden)]
pub mod origin;
#[doc(hidden)]
pub mod overview;
#[doc(hidden)]
pub mod peer;
#[doc(hidden)]
pub mod ring;
#[doc(hidden)]
pub mod rmw;
#[doc(hidden)]
pub mod serve;
#[doc(hidden)]
pub mod store;
#[doc(hidden)]
pub mod trace;
