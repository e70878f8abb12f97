//! The settings that a running node takes up.

use std::sync::Arc;

use arc_swap::Guard;
use peerfill_crds::Settings;

use super::Node;
use crate::groups::Groups;
use crate::near::TagFilter;
use crate::origin::{Secrets, Upstream};

impl Node {
    pub fn groups(&self) -> Guard<Arc<Groups>> {
        self.groups.load()
    }

    /// Returns once the groups that they lack are empty here. Only one task may call it.
    pub async fn change_settings(self: &Arc<Self>, settings: &Settings, secrets: &Secrets) -> Result<(), &'static str> {
        let before = self.groups.load_full();
        self.take_settings(settings, secrets)?;
        let groups = self.groups.load_full();
        let is_outdated =
            |(id, upstream): (_, &Upstream)| !groups.is_declared(id) || upstream.source != groups.upstream(id).source;
        if before.declared().any(is_outdated) {
            self.spawn(|node| async move { node.invalidate_tagged(TagFilter::default()).await });
        }
        for id in before.declared().map(|(id, _)| id).filter(|id| !groups.is_declared(*id)).collect::<Vec<_>>() {
            self.drop_group(id).await;
        }
        Ok(())
    }

    pub(super) fn take_settings(&self, settings: &Settings, secrets: &Secrets) -> Result<(), &'static str> {
        let groups = Arc::new(self.groups().changed_to(settings, secrets));
        if !groups.is_within_limit() {
            return Err("over 4,094 groups have been declared since the node started; restart it");
        }
        self.metrics.track(&groups);
        self.refreshes.resize(settings.refresh_pool(), &groups);
        for (id, upstream) in groups.declared() {
            self.tiers.memory.set_share(id, upstream.group.memory_share);
            if let Some(cause) = upstream.unread_secret() {
                tracing::error!(group = upstream.group.name, cause, "a secret cannot be used");
            }
        }
        self.groups.store(groups);
        Ok(())
    }

    /// Names the settings file that was last taken, in the node's status.
    pub fn note_settings_file(&self, digest: String) {
        *self.settings_digest.lock() = Some(digest);
    }
}
