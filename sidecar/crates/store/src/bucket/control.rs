//! The bucket as something that the whole ring shares: which slots this member has in it, and which groups use it.
//!
//! Each group has a small object that names it, so that a ring which starts without a group can find that out and drop
//! its entries, without reading the whole index.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::TryStreamExt;
use xxhash_rust::xxh3::xxh3_64;

use super::context::Context;
use super::failures::refusal;
use super::name::Name;
use super::state::Standing;
use super::{confirm, lookup, sealed, write};
use crate::clock::wait_until;
use crate::failure::Failure;
use crate::key::Key;
use crate::lower::GroupPrint;

/// It cannot put or read entries.
#[derive(Clone)]
pub struct BucketControl {
    context: Arc<Context>,
}

impl BucketControl {
    pub(super) fn new(context: Arc<Context>) -> Self {
        Self { context }
    }

    /// Tells members that share this bucket from those that do not.
    pub fn print(&self) -> u64 {
        xxh3_64(self.context.settings.url.trim_end_matches('/').as_bytes()).max(1)
    }

    /// Comes before the node acts on it.
    pub fn stand(&self, standing: Standing) {
        let mut state = self.context.state.lock();
        state.stand(standing, self.context.writer, self.context.slot_count);
        if !state.standing.claimed.without(&state.fences.fenced).is_empty() {
            self.context.signals.to_commit.notify_one();
        }
    }

    /// The ring may have gone on without this node.
    pub fn disown(&self) {
        let mut state = self.context.state.lock();
        state.disown(|_| true);
        state.removals.purges.clear();
    }

    /// A peer takes writes without this bucket, so nothing in it can be trusted.
    pub fn distrust(&self) {
        let mut state = self.context.state.lock();
        state.owes_reset = true;
        state.touch_all();
    }

    /// Whether it is yet to read the log for slots that it has gained, and expects to.
    pub fn is_catching_up(&self) -> bool {
        let state = self.context.state.lock();
        state.failing_since.is_none() && !state.to_fence().is_empty()
    }

    /// Why this member refuses the bucket, and the way out.
    pub fn refusal(&self) -> Option<String> {
        self.context.state.lock().unfit.map(refusal)
    }

    /// So that entries which come with their slots can be told from those that the bucket lacks.
    pub async fn await_fence(&self) {
        wait_until(&self.context.signals.changed, self.context.settings.timeout() / 8, || !self.is_catching_up()).await;
    }

    /// False when the bucket is sure to have no entry for the key.
    pub fn may_hold(&self, key: &Key<'_>) -> bool {
        lookup::may_hold(&self.context, key)
    }

    /// Hides the tag's entries at once. [`BucketControl::record`] makes that last.
    pub fn purge(&self, tag: u64) -> Result<(), Failure> {
        write::purge(&self.context, tag)
    }

    /// Returns once every removal so far is in the bucket.
    pub async fn record(&self) -> Result<(), Failure> {
        confirm::record(&self.context).await
    }

    pub async fn noted_groups(&self) -> Result<BTreeSet<GroupPrint>, Failure> {
        let group = async |(name, _): (String, i64)| match Name::parse(&name) {
            Some(Name::Group(print)) => Ok(Some(print)),
            _ => Ok(None),
        };
        self.context
            .promptly(
                self.context.request(self.context.objects.list(Name::GROUPS, "").try_filter_map(group).try_collect()),
            )
            .await
    }

    pub async fn note_group(&self, print: GroupPrint) -> Result<(), Failure> {
        self.context.promptly(self.context.store(Name::Group(print), sealed::encode(&()))).await
    }

    /// Call it only once the purge of the group's entries has been recorded.
    pub async fn forget_group(&self, print: GroupPrint) -> Result<(), Failure> {
        self.context.promptly(self.context.delete(vec![Name::Group(print)])).await
    }
}
