//! Many callers at once.

use anyhow::Result;
use futures_util::future::join_all;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::{Endpoint, Reply, escape};

/// Sends `callers` concurrent GETs, so that every key is asked for through every entry, and returns each key with its
/// reply. The callers overlap at the origin only if it is slow or gated.
pub async fn herd(entries: &[Endpoint], keys: &[impl AsRef<str>], callers: usize) -> Result<Vec<(String, Reply)>> {
    allow_many_sockets();
    let calls = (0..callers).map(|caller| async move {
        let key = keys[caller % keys.len()].as_ref();
        let entry = &entries[caller / keys.len() % entries.len()];
        Ok((key.to_owned(), entry.get(&format!("/cache/{}", escape(key))).send().await?))
    });
    join_all(calls).await.into_iter().collect()
}

/// Raises the limit on open files, for this process and those that it starts. Shells often give 256 or 1,024.
pub fn allow_many_sockets() {
    // The most that macOS grants.
    const WANTED: u64 = 10_240;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    if current.is_some_and(|current| current < WANTED) {
        let current = Some(maximum.map_or(WANTED, |maximum| maximum.min(WANTED)));
        setrlimit(Resource::Nofile, Rlimit { current, maximum }).expect("a soft limit may rise to the hard one");
    }
}
