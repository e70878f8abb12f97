//! The documents that people, the operator and the nodes exchange: settings, membership and `CacheCluster`.
//!
//! This crate owns their types, defaults and checks. It knows nothing of how a node or the operator works, and without
//! the feature `kubernetes` it links nothing of Kubernetes.
//!
//! Its layers, from the top: `admission` (the CRD's rules), `cluster`, `settings`, `group`, the other parts of a
//! document, and at the bottom `document` (parsing) and `units`.

#[cfg(feature = "kubernetes")]
mod admission;
#[cfg(feature = "kubernetes")]
mod client;
#[cfg(feature = "kubernetes")]
mod cluster;
pub mod document;
mod group;
mod limit;
mod membership;
mod origin;
#[cfg(feature = "kubernetes")]
mod ports;
mod roles;
mod secret;
#[cfg(feature = "kubernetes")]
mod service;
mod settings;
mod status;
#[cfg(feature = "kubernetes")]
mod storage;
mod tiers;
mod units;

#[cfg(feature = "kubernetes")]
pub use admission::constrain_spec;
#[cfg(feature = "kubernetes")]
pub use client::{Amounts, ClientCounts, ClientDefaults, ClientResources, ClientSpec, DEFAULT_CLIENT_MEMORY};
#[cfg(feature = "kubernetes")]
pub use cluster::{CacheCluster, CacheClusterSpec, CacheClusterStatus, SecretName};
pub use group::{DEFAULT_GROUP, Group, Mode, OriginHeader};
pub use limit::{Algorithm, RateLimit, Subnet};
pub use membership::{MAX_MEMBERS, Member, Membership};
pub use origin::{OriginTemplate, UnsafeKey};
#[cfg(feature = "kubernetes")]
pub use ports::{ADMIN_PORT, APP_PORT, PEER_PORT, PUBLIC_PORT};
pub use roles::{CLIENT_NAME, MEMBER_NAME};
pub use secret::SecretKey;
#[cfg(feature = "kubernetes")]
pub use service::ServiceSpec;
pub use settings::{Eviction, Settings};
pub use status::{MEMBERSHIP_PATH, NodeStatus, OriginTrouble, STATUS_PATH, settings_digest};
#[cfg(feature = "kubernetes")]
pub use storage::{Retention, StorageSpec};
pub use tiers::{DiskSettings, DiskSync, GroupTier, ObjectStoreSettings, TierName};
pub use units::{Size, Span};
