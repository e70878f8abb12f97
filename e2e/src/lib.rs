//! What the tests, the demo and the benchmarks share. It sees peerfill only from outside, as a user does.

mod authority;
mod bucket;
mod client;
mod documents;
mod files;
mod herd;
pub mod history;
mod latency;
mod metric;
mod origin;
mod ports;
mod process;
mod relay;
pub mod released;
mod ring;
mod soak;
mod traffic;
mod usage;
mod wait;

pub use authority::Authority;
pub use bucket::{Bucket, BucketRelay, Counts, Fault, Object, xml_texts};
pub use client::{Arrival, Call, Endpoint, Reply, escape};
pub use documents::{assert_reference_is, shell_blocks};
pub use files::{FileFacts, bytes_in, files_in};
pub use herd::{allow_many_sockets, herd};
pub use latency::Latencies;
pub use metric::sum_of_metric;
pub use origin::{Answer, Asked, Delivery, Gate, Origin};
pub use ports::Ports;
pub use process::{Process, peerfill_beside_this_program};
pub use relay::Relay;
pub use ring::{Addresses, Launch, Node, Ring};
pub use soak::usually_or_in_a_soak;
pub use traffic::{Dataset, Mix, Report, Traffic};
pub use usage::Usage;
pub use wait::{PATIENCE, eventually};
