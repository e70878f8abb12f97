//! What a node is asked to be. `peerfill serve` fills this in from its flags, and the library from its builder.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use http::HeaderValue;
use peerfill_crds::document::Document;
use peerfill_crds::{OriginTemplate, Settings, Size};
use peerfill_node::origin::{HttpOrigin, Origin};
use peerfill_store::bucket::Objects;

use super::watch::Presence;

pub const MAX_THREADS: u16 = 1024;

/// `peerfill serve --help` says what each field means. Errors call a field by the name of its flag.
#[derive(Default)]
pub struct Options {
    pub name: Option<String>,
    pub join: Option<String>,
    pub origin: Option<OriginTemplate>,
    pub memory: Option<Size>,
    pub threads: Option<usize>,
    pub insecure_peers: bool,
    /// `--await-listing`.
    pub awaits_membership: bool,
    pub files: Files,
    pub ports: Ports,
}

#[derive(Default)]
pub struct Files {
    pub settings: Option<PathBuf>,
    pub members: Option<PathBuf>,
    pub token: Option<PathBuf>,
    pub secrets_dir: Option<PathBuf>,
    pub data_dir: Option<PathBuf>,
    pub tls_dir: Option<PathBuf>,
    /// Of the settings and the certificates.
    pub presence: Presence,
}

#[derive(Default)]
pub struct Ports {
    pub app: Option<SocketAddr>,
    pub public: Option<SocketAddr>,
    pub peer: Option<SocketAddr>,
    pub admin: Option<SocketAddr>,
    /// Each with its group.
    pub proxies: Vec<(String, SocketAddr)>,
    pub memcached: Vec<(String, SocketAddr)>,
    pub web_origins: Vec<HeaderValue>,
    pub logs_requests: bool,
    /// Only one node of a machine can open the settings' `proxyPort` and `memcachedPort`.
    pub skips_group_ports: bool,
}

impl Options {
    /// A ring of one, which needs no peer port.
    pub(super) fn is_alone(&self) -> bool {
        self.files.members.is_none() && self.join.is_none()
    }

    pub(super) fn overrides(&self) -> Overrides {
        Overrides { memory: self.memory, origin: self.origin.clone(), has_disk: self.files.data_dir.is_some() }
    }
}

/// Whose process the node runs in.
pub(crate) enum Host {
    /// The node's own, so `memory` bounds all of it.
    OwnProcess {
        /// Has the allocator return what it keeps for reuse.
        release_freed_pages: fn(),
    },
    /// A program that uses the library.
    Program {
        /// Wraps the origin that the groups would otherwise load from.
        origin: Box<dyn Fn(HttpOrigin) -> Arc<dyn Origin> + Send + Sync>,
        objects: Option<Arc<dyn Objects>>,
    },
}

/// The flags that override the settings file.
pub(super) struct Overrides {
    memory: Option<Size>,
    origin: Option<OriginTemplate>,
    has_disk: bool,
}

impl Overrides {
    /// A flag may mend what the file alone would be refused for, so the rules are checked once both are in.
    pub(super) fn apply(&self, mut settings: Settings) -> Result<Settings, String> {
        if self.has_disk {
            settings.disk.get_or_insert_default();
        }
        settings.memory = self.memory.or(settings.memory);
        if self.origin.is_some() {
            settings.default_group_mut().origin = self.origin.clone();
        }
        let written = settings.max_value_size;
        if let Some(memory) = self.memory.filter(|_| !settings.has_lower_tier()) {
            // A client reads its members' settings, and has less memory than they do.
            settings.max_value_size = written.map(|size| size.min(memory));
        }
        settings.check().map(|()| Settings { max_value_size: written, ..settings })
    }
}
