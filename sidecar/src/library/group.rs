//! The calls on a key space.

use std::sync::Arc;

use bytes::Bytes;
use peerfill_node::api::{OnKey, Purge};
use peerfill_node::command::{Condition, Found, KeyCommand, Read};
use peerfill_node::{Api, Drain};
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::{GroupId, Key};
use peerfill_store::{Field, IncomingValue, Purpose, Record, RecordHead, check_tag};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::error::Error;
use super::hooks::{EventKind, Hooks};
use super::value::Value;

/// What a cache shares with its groups.
pub(super) struct Shared {
    pub(super) api: Api,
    pub(super) runtime: Handle,
    pub(super) calls: Drain,
    pub(super) hooks: Arc<Hooks>,
}

/// One key space of a [`Cache`](crate::Cache). It is cheap to clone, and its calls work from any executor.
#[derive(Clone)]
pub struct Group {
    shared: Arc<Shared>,
    id: GroupId,
}

/// Lets `Bytes` hold a stored value with no copy.
struct Stored(Record);

impl AsRef<[u8]> for Stored {
    fn as_ref(&self) -> &[u8] {
        self.0.value()
    }
}

impl Group {
    pub(super) fn named(name: &str, shared: &Arc<Shared>) -> Result<Self, Error> {
        Ok(Self { id: shared.api.groups().id(name)?, shared: shared.clone() })
    }

    /// On a miss, the key's owner calls its loader, once for all callers. `None` if there is no value.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        let api = &self.shared.api;
        let key = self.key(key.as_ref())?;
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

    /// Returns once no node serves the older value.
    pub async fn set(&self, key: impl AsRef<[u8]>, value: Value) -> Result<(), Error> {
        let key = self.key(key.as_ref())?.to_static();
        let write = |api: Api| async move {
            let mut head = RecordHead::new(&key.bytes);
            let length = value.bytes.len() as u64;
            head.add(Field::Tags, &value.joined_tags()?)?;
            let room = api.room_to_write(&key, Some(length)).await;
            let mut incoming = IncomingValue::new(api.budget(), room, length, Purpose::Value).await?;
            incoming.append(&value.bytes).await?;
            let record = incoming.finish(head).await?;
            let condition = Condition::default();
            api.execute(OnKey(&key, KeyCommand::Put { record, ttl: value.ttl, condition })).await.map(drop)
        };
        self.change(write).await
    }

    /// Returns once no node serves the value, whether or not there was one.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<(), Error> {
        let key = self.key(key.as_ref())?.to_static();
        let delete = KeyCommand::Delete { condition: Condition::default() };
        self.change(|api| async move { api.execute(OnKey(&key, delete)).await.map(drop) }).await
    }

    /// Returns once no node serves a value with this tag.
    pub async fn purge(&self, tag: &str) -> Result<(), Error> {
        check_tag(tag.as_bytes())?;
        let group = self.id;
        let tag = tag.to_owned();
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
        let outcome = runtime.spawn(calls.track(call(api.clone()))).await;
        Ok(outcome.map_err(|error| if error.is_panic() { Failure::panicked() } else { cut_short() })??)
    }
}

fn stopped() -> Failure {
    FailureKind::Unavailable.because("the cache has been stopped; start a new one")
}
