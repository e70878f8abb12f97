//! Describing a node, starting it and stopping it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use peerfill_crds::Settings;
use peerfill_crds::document::Document;
use peerfill_node::Readiness;
use peerfill_store::bucket::Objects;
use tokio::sync::oneshot;

use super::error::{BoxError, Error};
use super::group::{Group, Shared};
use super::hooks::{Event, Hooks};
use super::loader::{self, Loader, Loaders};
use super::tier::{Own, Tier};
use super::value::Value;
use crate::serve::{self, Config, Files, Host, MAX_THREADS, Options};

/// The `objectStore.url` of a [`Tier`], by which members know that they all have one.
const OWN_TIER: &str = "file:///peerfill-own-tier";
const THREADS_END_WITHIN: Duration = Duration::from_secs(5);

/// A running node, on threads of its own. Dropping it stops it in the background.
pub struct Cache {
    shared: Arc<Shared>,
    stop: oneshot::Sender<()>,
    stopped: oneshot::Receiver<()>,
}

impl Cache {
    /// With nothing more said, a ring of one that opens no port.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// A key space that the settings or a loader have declared. `default` always exists.
    pub fn group(&self, name: &str) -> Result<Group, Error> {
        Group::named(name, &self.shared)
    }

    /// What `GET /ready` would say.
    pub fn is_ready(&self) -> bool {
        self.shared.api.readiness(Readiness::MemberOrClient).is_ok()
    }

    /// Hands off its keys and finishes its calls, as `peerfill serve` does on SIGTERM.
    pub async fn stop(self) {
        drop(self.stop);
        let _ = self.stopped.await;
    }
}

/// A node that is yet to start. A method that is named after a flag of `peerfill serve` does what that flag does, and
/// errors call it by the flag's name. No `PEERFILL_*` variable is read.
#[derive(Default)]
#[must_use]
pub struct Builder {
    options: Options,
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
    pub fn name(mut self, name: &str) -> Self {
        self.options.name = Some(name.to_owned());
        self
    }

    /// The membership's file, which is watched for changes.
    pub fn members(mut self, file: impl AsRef<Path>) -> Self {
        self.options.files.members = Some(file.as_ref().to_owned());
        self
    }

    /// A `host:port` to ask for the membership when no member of the ring answers.
    pub fn join(mut self, host_and_port: &str) -> Self {
        self.options.join = Some(host_and_port.to_owned());
        self
    }

    /// Serves the app API too.
    pub fn listen(mut self, address: SocketAddr) -> Self {
        self.options.ports.app = Some(address);
        self
    }

    /// Where peers reach it. Default: its address in the membership.
    pub fn peer_listen(mut self, address: SocketAddr) -> Self {
        self.options.ports.peer = Some(address);
        self
    }

    /// Serves probes and metrics.
    pub fn admin_listen(mut self, address: SocketAddr) -> Self {
        self.options.ports.admin = Some(address);
        self
    }

    /// A folder with `ca.crt`, `tls.crt` and `tls.key`. A peer port beyond loopback needs it.
    pub fn tls_dir(mut self, folder: impl AsRef<Path>) -> Self {
        self.options.files.tls_dir = Some(folder.as_ref().to_owned());
        self
    }

    /// Where the disk tier lives. It is free for another node once the cache has stopped and its groups are dropped.
    pub fn data_dir(mut self, folder: impl AsRef<Path>) -> Self {
        self.options.files.data_dir = Some(folder.as_ref().to_owned());
        self
    }

    /// Where the secrets that the settings name are. They are read once.
    pub fn secrets_dir(mut self, folder: impl AsRef<Path>) -> Self {
        self.options.files.secrets_dir = Some(folder.as_ref().to_owned());
        self
    }

    /// Default: the CPUs that it may use.
    pub fn threads(mut self, count: usize) -> Self {
        self.options.threads = Some(count);
        self
    }

    /// Returns once the node takes calls, which wait while it takes over its keys.
    pub async fn start(mut self) -> Result<Cache, Error> {
        let hooks = Arc::new(std::mem::take(&mut self.hooks));
        let config = self.into_config()?;
        let (started, starting) = oneshot::channel();
        let (stop, told_to_stop) = oneshot::channel::<()>();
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

    fn into_config(mut self) -> Result<Config, Error> {
        check(&mut self.options).map_err(Error::setup)?;
        let settings = self.whole_settings()?;
        let loaders = self.loaders;
        let origin = Box::new(move |others| Arc::new(Loaders { by_group: loaders.clone(), others }) as _);
        Config::new(self.options, settings, Host::Program { origin, objects: self.objects }).map_err(Error::setup)
    }

    fn whole_settings(&self) -> Result<Settings, Error> {
        let parsed = Settings::parse_unchecked(self.settings.as_bytes());
        let mut settings = parsed.map_err(|error| Error::setup(format!("the settings text {error}")))?;
        for name in self.loaders.keys() {
            if settings.groups.iter().all(|group| group.name != *name) {
                settings.groups.push(peerfill_crds::Group::named(name));
            }
        }
        for group in settings.groups.iter_mut().filter(|group| self.loaders.contains_key(&group.name)) {
            if group.origin.is_some() || group.proxy_port.is_some() {
                let name = &group.name;
                return Err(Error::setup(format!("the group {name:?} has a loader; remove its origin and proxyPort")));
            }
            group.origin = Some(loader::ORIGIN.parse().map_err(Error::setup)?);
        }
        if self.objects.is_some() {
            settings.object_store.get_or_insert_default().url = OWN_TIER.to_owned();
        }
        Ok(settings)
    }
}

/// What the program's flag parser does for its own options.
fn check(options: &mut Options) -> Result<(), String> {
    let join = options.join.as_deref().map(serve::host_and_port).transpose();
    options.join = join.map_err(|cause| format!("--join: {cause}"))?;
    if options.threads.is_some_and(|count| !(1..=usize::from(MAX_THREADS)).contains(&count)) {
        return Err(format!("--threads: must be a number from 1 to {MAX_THREADS}"));
    }
    let Files { members, tls_dir, data_dir, secrets_dir, .. } = &options.files;
    for (flag, path) in
        [("--members", members), ("--tls-dir", tls_dir), ("--data-dir", data_dir), ("--secrets-dir", secrets_dir)]
    {
        if path.as_ref().is_some_and(|path| path.as_os_str().is_empty()) {
            return Err(format!("{flag}: the path is empty; set a path, or omit the option"));
        }
    }
    Ok(())
}
