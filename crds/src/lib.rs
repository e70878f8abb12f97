//! The documents that people, the operator and the nodes exchange: settings, membership and `CacheCluster`.

#[cfg(feature = "kubernetes")]
mod client;
#[cfg(feature = "kubernetes")]
mod cluster;
pub mod document;
mod membership;
mod origin;
mod roles;
#[cfg(feature = "kubernetes")]
mod service;
mod settings;
mod status;
mod units;

#[cfg(feature = "kubernetes")]
pub use client::{Amounts, ClientResources, ClientSpec};
#[cfg(feature = "kubernetes")]
pub use cluster::{CacheCluster, CacheClusterSpec, CacheClusterStatus};
pub use membership::{MAX_MEMBERS, Member, Membership};
pub use origin::{OriginTemplate, UnsafeKey};
pub use roles::{CLIENT_NAME, MEMBER_NAME};
#[cfg(feature = "kubernetes")]
pub use service::{SecretKey, ServiceSpec};
pub use settings::{DEFAULT_GROUP, Eviction, Group, Mode, Settings};
pub use status::{MEMBERSHIP_PATH, NodeStatus, STATUS_PATH};
pub use units::{Size, Span};
