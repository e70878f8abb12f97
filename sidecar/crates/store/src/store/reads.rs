//! Reading a key. A read takes the first tier that has it.
//!
//! Nothing waits under a shard lock. So a lower tier is read without the lock, and what it said is checked under it.

use super::policy::Policy;
use super::tiers::{Lower, Tiers};
use crate::bucket::AloneValue;
use crate::clock::Moment;
use crate::entry::Entry;
use crate::failure::Failure;
use crate::key::Key;
use crate::lower::{Lookup, LowerTier};
use crate::tier::Admission;

/// A key that changes this often while it is being read is taken to be absent.
const MOST_LOOKS: u8 = 16;

/// What one request has read from the lower tiers.
#[derive(Default)]
pub struct LowerReads {
    disk: TierRead,
    bucket: TierRead,
    /// A tier that may have the key could not say.
    pub failure: Option<Failure>,
}

#[derive(Default)]
struct TierRead {
    lookup: Option<Lookup>,
    looks: u8,
}

/// A tier that must be read before the key is known to be absent.
#[derive(Clone, Copy)]
pub struct PendingRead(Lower);

impl LowerReads {
    /// What that read found, if it is a streamed value in the bucket.
    pub fn streamed_from_bucket(&self, PendingRead(lower): PendingRead) -> Option<&Entry> {
        self.of(lower).lookup.as_ref()?.entry.as_ref().filter(|it| it.record.streamed_as::<AloneValue>().is_some())
    }

    fn of(&self, lower: Lower) -> &TierRead {
        match lower {
            Lower::Disk => &self.disk,
            Lower::Bucket => &self.bucket,
        }
    }

    fn of_mut(&mut self, lower: Lower) -> &mut TierRead {
        match lower {
            Lower::Disk => &mut self.disk,
            Lower::Bucket => &mut self.bucket,
        }
    }
}

/// A read of the bucket that is yet to be checked under the key's shard lock.
pub struct BucketRead(Lookup);

pub struct Reads<'a> {
    pub(super) tiers: &'a Tiers,
}

impl Reads<'_> {
    /// From memory. It counts as a use.
    pub fn get(&self, key: &Key<'_>, now: Moment) -> Option<Entry> {
        self.tiers.memory.get(key, now)
    }

    /// From memory.
    pub fn peek(&self, key: &Key<'_>, now: Moment) -> Option<Entry> {
        self.tiers.memory.peek(key, now)
    }

    /// See [`Tier::prefetch`](crate::Tier::prefetch).
    pub fn prefetch(&self, hashes: &[u64]) {
        self.tiers.memory.prefetch(hashes);
    }

    /// The key's entry, when memory has none. One that is found fills the tiers above, so it needs the shard lock.
    pub fn find_below(
        &self,
        key: &Key<'_>,
        policy: Policy<'_>,
        below: &LowerReads,
        now: Moment,
    ) -> Result<Option<Entry>, PendingRead> {
        for (lower, tier) in self.tiers.lower_for(policy) {
            let read = below.of(lower);
            match read.lookup.as_ref().filter(|lookup| tier.is_current(key, lookup)) {
                Some(Lookup { entry: Some(entry), .. }) if now < entry.expires => {
                    if entry.record.streamed().is_none() {
                        self.fill_above(lower, key, entry, policy, now);
                    }
                    return Ok(Some(entry.clone()));
                }
                None if read.looks < MOST_LOOKS && tier.may_hold(key) => return Err(PendingRead(lower)),
                _ => {}
            }
        }
        Ok(None)
    }

    pub async fn read_below(&self, key: &Key<'_>, PendingRead(lower): PendingRead, below: &mut LowerReads) {
        let Some(tier) = self.tiers.get(lower) else { return };
        let read = below.of_mut(lower);
        read.looks += 1;
        match tier.get(key).await {
            Ok(lookup) if read.looks < MOST_LOOKS => read.lookup = Some(lookup),
            outcome => {
                read.looks = MOST_LOOKS;
                below.failure = Some(outcome.err().unwrap_or_else(|| self.changes_too_often()));
            }
        }
    }

    fn changes_too_often(&self) -> Failure {
        let kind = self.tiers.budget.no_room().kind;
        kind.because("the key or its owner changed each time that it was read from the disk or the object store; retry")
    }

    /// What the key has on the disk when the read ends. It is not put in memory.
    pub async fn on_disk(&self, key: &Key<'_>) -> Result<Option<Entry>, Failure> {
        let Some(disk) = &self.tiers.disk else { return Ok(None) };
        let lookup = disk.get(key).await?;
        Ok(disk.is_current(key, &lookup).then_some(lookup.entry).flatten())
    }

    /// `None` if there is no bucket, or it fails.
    pub async fn in_bucket(&self, key: &Key<'_>) -> Option<BucketRead> {
        self.tiers.bucket.as_ref()?.get(key).await.ok().map(BucketRead)
    }

    /// The version that the read found, if the key has not changed since.
    pub fn version_in_bucket(&self, key: &Key<'_>, BucketRead(lookup): &BucketRead) -> Option<u64> {
        let is_current = self.tiers.bucket.as_ref()?.is_current(key, lookup);
        lookup.entry.as_ref().filter(|_| is_current).map(|entry| entry.version)
    }

    /// With a copy of what the bucket has, once that has been made. It needs the shard lock.
    pub fn fill_from_bucket(&self, key: &Key<'_>, entry: &Entry, policy: Policy<'_>, now: Moment) {
        self.fill_above(Lower::Bucket, key, entry, policy, now);
    }

    fn fill_above(&self, lower: Lower, key: &Key<'_>, entry: &Entry, policy: Policy<'_>, now: Moment) {
        if lower == Lower::Bucket {
            let _ = self.tiers.put_on_disk(key, entry, policy, now);
        }
        self.tiers.put_in_memory(key, entry, Admission::Wanted, policy, now);
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;
    use std::sync::Arc;

    use bytes::Bytes;
    use futures_util::future::BoxFuture;
    use futures_util::stream::BoxStream;
    use peerfill_crds::{Eviction, Size};

    use super::*;
    use crate::bucket::{Bucket, BucketParts, CreateError, Objects, Parts};
    use crate::budget::Budget;
    use crate::clock::Clock;
    use crate::failure::FailureKind;
    use crate::key::GroupId;
    use crate::ledger::Ledger;
    use crate::memory::MemoryTier;

    struct NeverAsked;

    impl Objects for NeverAsked {
        fn get<'a>(&'a self, _: &'a str, _: Option<Range<u64>>) -> BoxFuture<'a, Result<Option<Bytes>, String>> {
            unreachable!()
        }

        fn create<'a>(&'a self, _: &'a str, _: Bytes) -> BoxFuture<'a, Result<bool, CreateError>> {
            unreachable!()
        }

        fn create_in_parts<'a>(&'a self, _: &'a str) -> BoxFuture<'a, Result<Box<dyn Parts>, String>> {
            unreachable!()
        }

        fn list(&self, _: &str, _: &str) -> BoxStream<'static, Result<(String, i64), String>> {
            unreachable!()
        }

        fn delete(&self, _: Vec<String>) -> BoxFuture<'_, Result<(), String>> {
            unreachable!()
        }
    }

    /// A bucket that has claimed no slot answers every read, but never with a current one.
    #[tokio::test]
    async fn a_read_that_is_never_current_fails_and_does_not_blame_memory() {
        let ledger = Ledger::exact(1 << 20);
        let memory = Arc::new(MemoryTier::new(ledger.clone(), Eviction::S3Fifo, 64, 0));
        let budget = Budget::new(ledger, memory.clone());
        let bucket = Bucket::new(BucketParts {
            objects: Arc::new(NeverAsked),
            settings: serde_json::from_str(r#"{"url": "file:///unused"}"#).unwrap(),
            memory: Size(64 << 20),
            slot_count: 64,
            clock: Clock::starting_at(0),
            budget: budget.clone(),
            metrics: Default::default(),
            writer: 1,
        });
        let tiers = Tiers { memory, disk: None, bucket: Some(bucket), budget };
        let key = Key { hash: 1, group: GroupId(2), bytes: b"key".into() };
        let mut below = LowerReads::default();
        for _ in 0..MOST_LOOKS {
            assert_eq!(below.failure, None);
            Reads { tiers: &tiers }.read_below(&key, PendingRead(Lower::Bucket), &mut below).await;
        }
        let failure = below.failure.unwrap();
        assert_eq!(failure.kind, FailureKind::Unavailable);
        assert!(failure.message.contains("changed each time"), "{failure}");
    }
}
