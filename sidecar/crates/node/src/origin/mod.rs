//! Where values are loaded from: the [`Origin`] trait, and the one that speaks HTTP.

mod credentials;
mod early_reply;
mod forward_proxy;
mod http;
mod internal_hosts;
mod load;
mod pool;
mod socket;
mod transport;
mod ttls;
mod upstream;

pub use credentials::Secrets;
pub use forward_proxy::ForwardProxies;
pub use load::{Load, Loaded, Loading, Origin, OriginRequest};
pub(crate) use ttls::{group_ttl, lowers_ttl};
pub use upstream::Upstream;

pub use self::http::HttpOrigin;
pub(crate) use self::http::LONG_BODY_BYTES;
