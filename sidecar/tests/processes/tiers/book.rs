//! What was written to a ring with no origin, and so what each key may read as.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use peerfill_e2e::{Call, Endpoint, Reply};

use crate::support::*;

/// Keys fall into this many classes, each with a tag.
const CLASSES: usize = 20;

pub(crate) struct Book {
    value_size: usize,
    /// More than one after a write that got 503. `None` is no value.
    versions: BTreeMap<usize, Vec<Option<usize>>>,
    changes: usize,
}

/// Each stretch of it names its key and version.
pub(crate) fn value_of(number: usize, version: usize, size: usize) -> Bytes {
    let label = format!("<version {version} of key {number}>");
    let mut value = label.repeat(size.div_ceil(label.len())).into_bytes();
    value.truncate(size.max(label.len()));
    value.into()
}

impl Book {
    /// With few enough bytes in flight that the smallest node need not shed any.
    async fn send_all(&self, calls: impl Iterator<Item = Call>) -> Vec<Reply> {
        let at_once = ((1 << 20) / self.value_size).clamp(1, 64);
        stream::iter(calls).map(Call::into_future).buffered(at_once).collect().await
    }

    pub(crate) async fn write(entry: &Endpoint, keys: usize, value_size: usize) -> Self {
        let book = Self { value_size, versions: (0..keys).map(|n| (n, vec![Some(0)])).collect(), changes: 0 };
        for reply in book.send_all((0..keys).map(|n| book.put(entry, n, 0))).await {
            reply.has_status(204);
        }
        book
    }

    pub(crate) fn key(number: usize) -> String {
        format!("page-{number}")
    }

    fn put(&self, entry: &Endpoint, number: usize, version: usize) -> Call {
        let put = entry.put(&path(&Self::key(number)), value_of(number, version, self.value_size));
        put.header("X-Tags", &format!("class-{}", number % CLASSES))
    }

    /// Overwrites one class, deletes a second and purges a third, others each time. Returns how many values it wrote.
    pub(crate) async fn change(&mut self, entry: &Endpoint) -> u64 {
        let statuses = self.try_to_change(entry).await;
        assert!(statuses.iter().all(|status| *status == 204), "{statuses:?}");
        self.class(3 * (self.changes - 1)).len() as u64
    }

    /// As [`Book::change`], where each request may get 503. Returns their statuses.
    pub(crate) async fn try_to_change(&mut self, entry: &Endpoint) -> Vec<u16> {
        let first = 3 * self.changes;
        assert!(first + 3 < CLASSES, "some keys must stay as they were");
        self.changes += 1;
        let version = self.changes;
        let puts = self.class(first).into_iter().map(|n| (self.put(entry, n, version), (vec![n], Some(version))));
        let deletes = self.class(first + 1).into_iter().map(|n| (entry.delete(&path(&Self::key(n))), (vec![n], None)));
        let purge = (entry.delete(&format!("/tags/class-{}", first + 2)), (self.class(first + 2), None));
        let (calls, effects): (Vec<_>, Vec<_>) = puts.chain(deletes).chain([purge]).unzip();
        let replies = self.send_all(calls.into_iter()).await;
        for (reply, (numbers, version)) in replies.iter().zip(effects) {
            for number in numbers {
                let versions = self.versions.entry(number).or_default();
                match reply.status {
                    204 => versions.clear(),
                    _ => drop(reply.clone().has_error(503)),
                }
                versions.push(version);
            }
        }
        replies.iter().map(|reply| reply.status).collect()
    }

    fn class(&self, class: usize) -> Vec<usize> {
        self.versions.keys().copied().filter(|number| number % CLASSES == class).collect()
    }

    /// No key is served with an older or damaged value, or an error. Returns those whose value is lost.
    pub(crate) async fn assert_fresh(&self, entry: &Endpoint) -> Vec<usize> {
        let replies = self.send_all(self.versions.keys().map(|number| entry.get(&path(&Self::key(*number))))).await;
        let mut lost = Vec::new();
        for ((number, versions), reply) in self.versions.iter().zip(replies) {
            if reply.status == 404 {
                lost.extend((!versions.contains(&None)).then_some(*number));
                continue;
            }
            let is_known = versions.iter().flatten().any(|v| reply.body == value_of(*number, *v, self.value_size));
            assert!(reply.status == 200 && is_known, "key {number} should be at one of {versions:?}: {reply:?}");
        }
        lost
    }

    /// Every key is as it was left.
    pub(crate) async fn assert_whole(&self, entry: &Endpoint) {
        let lost = self.assert_fresh(entry).await;
        assert!(
            lost.is_empty(),
            "{} of {} are lost: {:?}",
            lost.len(),
            self.versions.len(),
            &lost[..lost.len().min(20)]
        );
    }

    /// Every key is fresh, and only one that was changed may be lost.
    pub(crate) async fn assert_unchanged_are_kept(&self, entry: &Endpoint) {
        let mut lost = self.assert_fresh(entry).await;
        lost.retain(|number| number % CLASSES >= 3 * self.changes);
        assert!(lost.is_empty(), "{} that never changed are lost: {:?}", lost.len(), &lost[..lost.len().min(20)]);
    }
}
