//! Describing a node, and starting it.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use clap::{Args, FromArgMatches};
use peerfill_crds::document::Document;
use peerfill_crds::{Group, Settings};
use peerfill_store::bucket::Objects;
use tokio::sync::oneshot;

use super::hooks::Hooks;
use super::loader::{self, Loader, Loaders};
use super::tier::Own;
use super::{BoxError, Cache, Error, Event, Shared, Tier, Value};
use crate::serve::{self, Config, Flags, Host};

/// The `objectStore.url` of a [`Tier`], by which members know that they all have one.
const OWN_TIER: &str = "file:///peerfill-own-tier";
const THREADS_END_WITHIN: Duration = Duration::from_secs(5);

/// A node that is yet to start. A method that is named after a flag of `peerfill serve` does what that flag does, and
/// errors call it by the flag's name. No `PEERFILL_*` variable is read.
#[derive(Default)]
#[must_use]
pub struct Builder {
    flags: BTreeMap<&'static str, OsString>,
    settings: String,
    loaders: BTreeMap<String, Loader>,
    objects: Option<Arc<dyn Objects>>,
    hooks: Hooks,
}

impl Builder {
    /// The text of a settings file, as YAML or JSON. `memory` bounds what the cache holds, and not the whole process.
    pub fn settings(self, text: impl Into<String>) -> Self {
        Self { settings: text.into(), ..self }
    }

    /// Loads the group's keys that this node owns, and declares the group if the settings do not.
    ///
    /// Every node of a ring needs the same loaders. They run on the node's threads, so they must not block.
    pub fn loader<F>(mut self, group: &str, load: impl Fn(Bytes) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Option<Value>, BoxError>> + Send + 'static,
    {
        self.loaders.insert(group.to_owned(), Arc::new(move |key| Box::pin(load(key))));
        self
    }

    /// Takes the place of the object store. The settings' `objectStore` may tune it, and its `url` is then unused.
    pub fn tier(self, tier: impl Tier) -> Self {
        Self { objects: Some(Arc::new(Own(Arc::new(tier)))), ..self }
    }

    /// Adds a function that hears of every [`Event`]. The cache's locks may be held, so it must be quick, and must not
    /// call the cache.
    pub fn hook(mut self, hook: impl Fn(Event<'_>) + Send + Sync + 'static) -> Self {
        self.hooks.0.push(Box::new(hook));
        self
    }

    /// This node's name in the membership. Default: the host name.
    pub fn name(self, name: &str) -> Self {
        self.flag("--name", name)
    }

    /// The membership's file, which is watched for changes.
    pub fn members(self, file: impl AsRef<Path>) -> Self {
        self.flag("--members", file.as_ref())
    }

    /// A `host:port` to ask for the membership when no listed member answers.
    pub fn join(self, host_and_port: &str) -> Self {
        self.flag("--join", host_and_port)
    }

    /// Serves the app API too.
    pub fn listen(self, address: SocketAddr) -> Self {
        self.flag("--listen", address.to_string())
    }

    /// Where peers reach it. Default: its address in the membership.
    pub fn peer_listen(self, address: SocketAddr) -> Self {
        self.flag("--peer-listen", address.to_string())
    }

    /// Serves probes and metrics.
    pub fn admin_listen(self, address: SocketAddr) -> Self {
        self.flag("--admin-listen", address.to_string())
    }

    /// A folder with `ca.crt`, `tls.crt` and `tls.key`. A peer port beyond loopback needs it.
    pub fn tls_dir(self, folder: impl AsRef<Path>) -> Self {
        self.flag("--tls-dir", folder.as_ref())
    }

    /// Where the disk tier lives. It is free for another node once the cache has stopped and its groups are dropped.
    pub fn data_dir(self, folder: impl AsRef<Path>) -> Self {
        self.flag("--data-dir", folder.as_ref())
    }

    /// Where the secrets that the settings name are. They are read once.
    pub fn secrets_dir(self, folder: impl AsRef<Path>) -> Self {
        self.flag("--secrets-dir", folder.as_ref())
    }

    /// Default: the CPUs that it may use.
    pub fn threads(self, count: usize) -> Self {
        self.flag("--threads", count.to_string())
    }

    fn flag(mut self, name: &'static str, value: impl AsRef<OsStr>) -> Self {
        self.flags.insert(name, [name.as_ref(), value.as_ref()].join("=".as_ref()));
        self
    }

    /// Returns once the node takes calls, which wait while it takes over its keys.
    pub async fn start(mut self) -> Result<Cache, Error> {
        let (hooks, config) = (Arc::new(std::mem::take(&mut self.hooks)), self.into_config()?);
        let ((started, starting), (stop, told_to_stop)) = (oneshot::channel(), oneshot::channel::<()>());
        let (done, stopped) = oneshot::channel();
        let run = move || {
            let runtime = match serve::runtime(&config) {
                Ok(runtime) => runtime,
                Err(error) => return drop(started.send(Err(Error::setup(error)))),
            };
            runtime.block_on(async {
                let running = match serve::start(config).await {
                    Ok(running) => running,
                    Err(error) => return drop(started.send(Err(Error::setup(error)))),
                };
                hooks.clone().listen_to(&running.node.admin);
                let shared = Shared {
                    api: running.node.api.clone(),
                    runtime: runtime.handle().clone(),
                    calls: running.apps.clone(),
                    hooks,
                };
                let _ = started.send(Ok(Arc::new(shared)));
                let _ = told_to_stop.await;
                running.stop().await;
            });
            runtime.shutdown_timeout(THREADS_END_WITHIN);
            let _ = done.send(());
        };
        std::thread::Builder::new().name("peerfill".to_owned()).spawn(run).map_err(Error::setup)?;
        Ok(Cache { shared: starting.await.map_err(Error::setup)??, stop, stopped })
    }

    fn into_config(self) -> Result<Config, Error> {
        let command =
            Flags::augment_args(clap::Command::new("peerfill")).no_binary_name(true).mut_args(|it| it.env(None));
        let flags = command.try_get_matches_from(self.flags.values()).and_then(|given| Flags::from_arg_matches(&given));
        let mut config = flags.map_err(Error::setup)?.with_settings(self.whole_settings()?).map_err(Error::setup)?;
        config.listen = config.listen.filter(|_| self.flags.contains_key("--listen"));
        let origin = Box::new(move |others| Arc::new(Loaders { by_group: self.loaders.clone(), others }) as _);
        Ok(Config { host: Some(Host { origin, objects: self.objects }), ..config })
    }

    fn whole_settings(&self) -> Result<Settings, Error> {
        let parsed = Settings::parse_unchecked(self.settings.as_bytes());
        let mut settings = parsed.map_err(|error| Error::setup(format!("the text of the settings {error}")))?;
        for name in self.loaders.keys() {
            if settings.groups.iter().all(|group| group.name != *name) {
                settings.groups.push(Group::named(name));
            }
        }
        for group in settings.groups.iter_mut().filter(|group| self.loaders.contains_key(&group.name)) {
            if group.origin.is_some() || group.proxy_port.is_some() {
                let name = &group.name;
                return Err(Error::setup(format!(
                    "the group {name:?} has a loader; leave out its origin and proxyPort"
                )));
            }
            group.origin = Some(loader::ORIGIN.parse().map_err(Error::setup)?);
        }
        if self.objects.is_some() {
            settings.object_store.get_or_insert_default().url = OWN_TIER.to_owned();
        }
        Ok(settings)
    }
}
