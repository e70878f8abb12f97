//! A program that uses each documented item of the library, with its types spelled out. A change stops it compiling.

use std::collections::HashSet;
use std::fmt::Debug;
use std::net::SocketAddr;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use peerfill::{BoxError, Builder, Bytes, Cache, Error, ErrorKind, Event, EventKind, Group, Tier, Value};

/// It has every method that a tier must have, so one more would break it.
struct Empty;

impl Tier for Empty {
    async fn get(&self, _: &str, _: Option<Range<u64>>) -> Result<Option<Bytes>, BoxError> {
        Ok(None)
    }

    async fn create(&self, _: &str, _: Bytes) -> Result<bool, BoxError> {
        Ok(true)
    }

    async fn list(&self, _: &str) -> Result<Vec<(String, SystemTime)>, BoxError> {
        Ok(Vec::new())
    }

    async fn delete(&self, _: &str) -> Result<(), BoxError> {
        Ok(())
    }
}

fn sendable<T>(future: impl Future<Output = T> + Send) -> impl Future<Output = T> {
    future
}

fn with_every_option(address: SocketAddr) -> Builder {
    Builder::default()
        .settings("")
        .settings(String::new())
        .name("a")
        .members("members.yaml")
        .join("seed:6381")
        .listen(address)
        .peer_listen(address)
        .admin_listen(address)
        .tls_dir(Path::new("tls"))
        .data_dir(PathBuf::new())
        .secrets_dir(String::new())
        .threads(1_usize)
        .tier(Empty)
}

#[test]
fn the_types_keep_their_traits_and_variants() {
    fn is_shared<T: Send + Sync + Unpin + 'static>() {}
    fn is_plain<T: Clone + Debug + Send + Sync + 'static>() {}
    fn is_a_word<T: Copy + Debug + Eq + Send + Sync + 'static>(_: &[T]) {}
    fn is_copied<T: Copy + Debug>() {}
    is_shared::<(Cache, Group, Builder)>();
    is_plain::<(Value, Error)>();
    is_copied::<Event<'_>>();
    let _: fn(&Group) -> Group = Group::clone;
    let _: fn(bytes::Bytes) -> Bytes = |same| same;
    let _: fn(Error) -> BoxError = |error| Box::new(error) as Box<dyn std::error::Error + Send + Sync>;
    let _: fn(SocketAddr) -> Builder = with_every_option;

    use ErrorKind::*;
    is_a_word(&[Setup, BadInput, Load, Unavailable, OutcomeUnknown, Full, Internal]);
    use EventKind::*;
    let kinds = [Hit, Miss, Set, Delete, Expire, Evict];
    is_a_word(&kinds);
    assert_eq!(HashSet::from(kinds).len(), 6);
}

#[tokio::test]
async fn a_program_for_the_first_release_builds_and_runs() -> Result<(), Error> {
    let builder: Builder = Cache::builder()
        .loader("default", |key: Bytes| async { Ok::<Option<Value>, BoxError>(Some(Value::new(key))) })
        .hook(|event: Event<'_>| {
            let _: (EventKind, &str, &[u8]) = (event.kind, event.group, event.key);
        });
    let cache: Cache = sendable(builder.start()).await?;
    let (group, _): (Group, bool) = (cache.group("default")?, cache.is_ready());
    assert_eq!(cache.group("unknown").err().map(|error: Error| error.kind()), Some(ErrorKind::BadInput));

    let value: Value = Value::new(vec![b'v']).ttl(Duration::from_secs(60)).tag("one").tag(String::from("two"));
    let (): () = sendable(group.set("key", value)).await?;
    let written: Option<Bytes> = sendable(group.get(b"key")).await?;
    let (): () = sendable(group.purge("two")).await?;
    let (): () = sendable(group.delete(String::from("other"))).await?;
    assert_eq!([written, group.get("key").await?], [Some("v".into()), Some("key".into())]);
    let (): () = sendable(cache.stop()).await;
    Ok(())
}
