//! Copies streamed values from the bucket to the tiers above it, in the background.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use peerfill_store::key::Key;
use peerfill_store::{Entry, IncomingValue, Store};

use crate::current_view::CurrentView;
use crate::env::Env;
use crate::shards::Shards;

/// Values that are copied at once. Others are only read from the bucket.
const MOST_FILLING: usize = 4;

pub(super) struct BucketFill {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    shards: Arc<Shards>,
    store: Store,
    /// Hashes of the values that are being copied.
    filling: Mutex<BTreeSet<u64>>,
}

impl BucketFill {
    pub(super) fn new(env: &Arc<Env>, view: &Arc<CurrentView>, shards: &Arc<Shards>, store: Store) -> Arc<Self> {
        Arc::new(Self {
            env: env.clone(),
            view: view.clone(),
            shards: shards.clone(),
            store,
            filling: Mutex::default(),
        })
    }

    /// Does nothing if no tier above would keep the value, or it is being copied already.
    pub(super) fn start(self: &Arc<Self>, key: &Key<'static>, entry: &Entry) {
        let groups = self.env.groups();
        let policy = groups.policy(key.group);
        let has_a_place = self.store.capacity().has_a_place_above_bucket(&entry.record, policy, &self.env.settings);
        let mut filling = self.filling.lock();
        if has_a_place && filling.len() < MOST_FILLING && filling.insert(key.hash) {
            let this = self.clone();
            let key = key.clone();
            let entry = entry.clone();
            self.env.spawn(async move {
                this.fill(&key, entry).await;
                this.filling.lock().remove(&key.hash);
            });
        }
    }

    /// It goes at its own pace beside the callers, with whom it shares the bucket's blocks.
    async fn fill(&self, key: &Key<'_>, entry: Entry) -> Option<()> {
        let room = self.store.capacity().room_for(key, self.env.groups().policy(key.group), &self.env.settings);
        let record = IncomingValue::copy(&self.env.budget, &entry.record, room).await.ok()?;
        self.store.capacity().make_room_on_disk(&record).await;
        // The key may have been written while that was made.
        let reads = self.store.reads();
        let read = reads.in_bucket(key).await?;
        let shard = self.shards.lock(self.env.slot_of(key));
        let now = self.env.now();
        let is_current = reads.version_in_bucket(key, &read) == Some(entry.version);
        if is_current && self.view.has_claimed(shard.slot()) && self.store.version(key, now).is_none() {
            reads.fill_from_bucket(key, &Entry { record, ..entry }, self.env.groups().policy(key.group), now);
        }
        Some(())
    }
}
