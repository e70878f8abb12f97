//! The crate's stable interface: a node inside another program.

mod builder;
mod error;
mod hooks;
mod loader;
mod tier;

use std::sync::Arc;
use std::time::Duration;

pub use builder::Builder;
use bytes::Bytes;
pub use error::{BoxError, Error, ErrorKind};
pub use hooks::{Event, EventKind};
use peerfill_crds::Span;
use peerfill_node::api::{OnKey, Purge};
use peerfill_node::command::{Condition, Found, KeyCommand, Read};
use peerfill_node::{Api, Drain, Readiness};
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::{GroupId, Key};
use peerfill_store::{Field, IncomingValue, Purpose, Record, RecordHead, check_tag, join_tags};
pub use tier::Tier;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use self::hooks::Hooks;

/// A running node, on threads of its own. Dropping it stops it in the background.
pub struct Cache {
    shared: Arc<Shared>,
    stop: oneshot::Sender<()>,
    stopped: oneshot::Receiver<()>,
}

struct Shared {
    api: Api,
    runtime: Handle,
    calls: Drain,
    hooks: Arc<Hooks>,
}

impl Cache {
    /// With nothing more said, a ring of one that opens no port.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// A key space that the settings or a loader have declared. `default` always exists.
    pub fn group(&self, name: &str) -> Result<Group, Error> {
        Ok(Group { id: self.shared.api.groups().id(name)?, shared: self.shared.clone() })
    }

    /// What `GET /ready` would say.
    pub fn is_ready(&self) -> bool {
        self.shared.api.readiness(Readiness::MemberOrClient).is_ok()
    }

    /// Hands its keys over and finishes its calls, as `peerfill serve` does on SIGTERM.
    pub async fn stop(self) {
        drop(self.stop);
        let _ = self.stopped.await;
    }
}

/// A value, as a loader or a writer gives it.
#[derive(Clone, Debug)]
pub struct Value {
    bytes: Bytes,
    ttl: Option<Duration>,
    tags: Vec<String>,
}

impl Value {
    /// With its group's TTL, and no tags.
    pub fn new(bytes: impl Into<Bytes>) -> Self {
        Self { bytes: bytes.into(), ttl: None, tags: Vec::new() }
    }

    /// For a write, zero is for ever. For a load it is rounded down to seconds, and zero is not to be kept.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl.min(Span::MAX)), ..self }
    }

    /// One of up to 64, for [`Group::purge`]: 1 to 256 bytes, with no comma or space.
    pub fn tag(mut self, tag: impl Into<String>) -> Self {
        self.tags.push(tag.into());
        self
    }

    fn joined_tags(&self) -> Result<Vec<u8>, Failure> {
        // A load's tags travel as an origin's do, in a list that spaces divide.
        if self.tags.iter().any(|tag| tag.contains(' ')) {
            return Err(FailureKind::BadInput.because("a tag has a space; use another character"));
        }
        self.tags.iter().try_for_each(|tag| check_tag(tag.as_bytes()))?;
        join_tags(self.tags.iter().map(String::as_bytes))
    }
}

/// One key space of a [`Cache`]. It is cheap to clone, and its calls work from any executor.
#[derive(Clone)]
pub struct Group {
    shared: Arc<Shared>,
    id: GroupId,
}

/// Lends a stored value with no copy.
struct Stored(Record);

impl AsRef<[u8]> for Stored {
    fn as_ref(&self) -> &[u8] {
        self.0.value()
    }
}

impl Group {
    /// On a miss, the key's owner calls its loader, once for all callers. `None` if there is no value.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        let (api, key) = (&self.shared.api, self.key(key.as_ref())?);
        let found = match api.hit(&key, &Read::whole()) {
            Some(found) => Some(found),
            None => {
                let key = key.to_static();
                let read = |api: Api| async move {
                    api.whole_value(&key, api.execute(OnKey(&key, KeyCommand::Read(Read::whole()))).await?).await
                };
                self.run(read, stopped).await?
            }
        };
        let found = found.filter(|found| !found.record.is_absence());
        let kind = if found.as_ref().is_some_and(|found| !found.loaded) { EventKind::Hit } else { EventKind::Miss };
        if !self.shared.hooks.0.is_empty() {
            self.shared.hooks.tell(&api.groups().get(key.group).name, &key.bytes, kind);
        }
        Ok(found.map(|Found { record, .. }| Bytes::from_owner(Stored(record))))
    }

    /// Returns once no node gives the older value.
    pub async fn set(&self, key: impl AsRef<[u8]>, value: Value) -> Result<(), Error> {
        let key = self.key(key.as_ref())?.to_static();
        let write = |api: Api| async move {
            let (mut head, length) = (RecordHead::new(&key.bytes), value.bytes.len() as u64);
            head.add(Field::Tags, &value.joined_tags()?)?;
            let room = api.room_to_write(&key, Some(length));
            let mut incoming = IncomingValue::new(api.budget(), room, length, Purpose::Value).await?;
            incoming.append(&value.bytes).await?;
            let (record, condition) = (incoming.finish(head).await?, Condition::default());
            api.execute(OnKey(&key, KeyCommand::Put { record, ttl: value.ttl, condition })).await.map(drop)
        };
        self.change(write).await
    }

    /// Returns once no node gives the value, whether or not there was one.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<(), Error> {
        let (key, delete) =
            (self.key(key.as_ref())?.to_static(), KeyCommand::Delete { condition: Condition::default() });
        self.change(|api| async move { api.execute(OnKey(&key, delete)).await.map(drop) }).await
    }

    /// Returns once no node gives a value with this tag.
    pub async fn purge(&self, tag: &str) -> Result<(), Error> {
        check_tag(tag.as_bytes())?;
        let (group, tag) = (self.id, tag.to_owned());
        self.change(|api| async move { api.execute(Purge { group, tag: tag.as_bytes() }).await }).await
    }

    fn key<'a>(&self, bytes: &'a [u8]) -> Result<Key<'a>, Failure> {
        self.shared.api.groups().key(self.id, bytes)
    }

    async fn change<F>(&self, call: impl FnOnce(Api) -> F) -> Result<(), Error>
    where
        F: Future<Output = Result<(), Failure>> + Send + 'static,
    {
        let (began, mut has_begun) = oneshot::channel();
        let noted = |api| {
            let change = call(api);
            async move {
                let _ = began.send(());
                change.await
            }
        };
        let cut_short = move || match has_begun.try_recv() {
            Ok(()) => FailureKind::OutcomeUnknown
                .because("the cache was stopped during the call, so the change may or may not have been made"),
            Err(_) => stopped(),
        };
        self.run(noted, cut_short).await
    }

    /// On the node's threads, so that what it starts ends with the node, and a busy caller delays no heartbeat.
    async fn run<T: Send + 'static, F>(
        &self,
        call: impl FnOnce(Api) -> F,
        cut_short: impl FnOnce() -> Failure,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Failure>> + Send + 'static,
    {
        let Shared { api, runtime, calls, .. } = &*self.shared;
        let outcome = runtime.spawn(calls.track(call(api.clone()))).await.map_err(|error| match error.is_panic() {
            true => Failure::panicked(),
            false => cut_short(),
        });
        Ok(outcome??)
    }
}

fn stopped() -> Failure {
    FailureKind::Unavailable.because("the cache has been stopped; start another")
}
