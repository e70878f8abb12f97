//! All that a node is started with, once its flags and files have been read.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use http::HeaderValue;
use peerfill_crds::document::Document;
use peerfill_crds::{Membership, OriginTemplate, Settings, Size};
use peerfill_node::origin::{HttpOrigin, Origin, Secrets};
use peerfill_node::peer::Tls;
use peerfill_store::bucket::Objects;

use crate::front::Token;

pub struct Config {
    pub name: String,
    pub settings: Settings,
    /// The membership to start with.
    pub membership: Membership,
    pub members: Option<PathBuf>,
    pub join: Option<String>,
    pub listen: Option<SocketAddr>,
    pub peer_listen: Option<SocketAddr>,
    pub admin_listen: Option<SocketAddr>,
    pub proxy_listen: Vec<(String, SocketAddr)>,
    pub memcached_listen: Vec<(String, SocketAddr)>,
    pub secrets_dir: Option<PathBuf>,
    pub data_dir: Option<PathBuf>,
    /// As they were at the start.
    pub secrets: Secrets,
    pub threads: usize,
    pub await_listing: bool,
    pub request_log: bool,
    /// Whether it heeds `proxyPort` and `memcachedPort`, which only one node of a machine can.
    pub opens_group_ports: bool,
    pub settings_file: Option<PathBuf>,
    pub overrides: Overrides,
    pub tls: Option<([PathBuf; 3], Arc<Tls>)>,
    pub peers_may_leave_loopback: bool,
    pub public_listen: Option<SocketAddr>,
    pub token: Option<(PathBuf, Arc<Token>)>,
    pub web_origins: Vec<HeaderValue>,
    /// Has the allocator give back what it keeps for reuse.
    pub release_freed_pages: fn(),
    /// `None` when the process is the node's own.
    pub host: Option<Host>,
}

/// What a program that has a node in it supplies.
pub struct Host {
    /// It is given the origin that the groups would otherwise load from.
    pub origin: Box<dyn Fn(HttpOrigin) -> Arc<dyn Origin> + Send + Sync>,
    pub objects: Option<Arc<dyn Objects>>,
}

/// The flags that beat the settings file.
#[derive(Clone)]
pub struct Overrides {
    pub(super) memory: Option<Size>,
    pub(super) origin: Option<OriginTemplate>,
    pub(super) has_disk: bool,
}

impl Overrides {
    /// A flag may mend what the file alone would be refused for, so the rules are checked once both are in.
    pub fn apply(&self, mut settings: Settings) -> Result<Settings, String> {
        if self.has_disk {
            settings.disk.get_or_insert_default();
        }
        settings.memory = self.memory.or(settings.memory);
        if self.origin.is_some() {
            settings.default_group_mut().origin = self.origin.clone();
        }
        let mut checked = settings.clone();
        if let Some(memory) = self.memory.filter(|_| !settings.has_lower_tier()) {
            // A client reads its members' settings, and has less memory than they do.
            checked.max_value_size = settings.max_value_size.map(|size| size.min(memory));
        }
        checked.check().map(|()| settings)
    }
}

impl Config {
    /// A ring of one, which needs no peer port.
    pub fn is_alone(&self) -> bool {
        self.members.is_none() && self.join.is_none()
    }
}
