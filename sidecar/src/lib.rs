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

// These are public for the binary and the tests, and are not a stable interface.
#[doc(hidden)]
pub mod front;
#[doc(hidden)]
pub mod serve;
