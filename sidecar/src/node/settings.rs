//! The settings that a running node takes up.

use std::sync::Arc;

use arc_swap::Guard;
use peerfill_crds::Settings;

use super::Node;
use crate::groups::Groups;
use crate::near::TagFilter;
use crate::origin::Secrets;

impl Node {
    pub fn groups(&self) -> Guard<Arc<Groups>> {
        self.groups.load()
    }

    /// Only one task may call it.
    pub fn take_settings(self: &Arc<Self>, settings: &Settings, secrets: &Secrets) -> Result<(), &'static str> {
        let before = self.groups.load_full();
        let groups = Arc::new(before.changed_to(settings, secrets));
        if !groups.is_within_limit() {
            return Err("groups have been added too many times; restart the node");
        }
        self.metrics.track(&groups);
        self.refreshes.resize(settings.refresh_pool(), &groups);
        for (id, upstream) in groups.declared() {
            self.tiers.memory.set_share(id, upstream.group.memory_share);
            if let Some(cause) = upstream.unread_secret() {
                tracing::error!(group = upstream.group.name, cause, "a secret cannot be used");
            }
        }
        self.groups.store(groups.clone());
        if before.declared().any(|(id, _)| !groups.is_declared(id)) {
            self.spawn(Self::drop_undeclared);
        }
        if before.declared().any(|(id, upstream)| upstream.source != groups.upstream(id).source) {
            self.spawn(|node| async move { node.recall_tagged(TagFilter::default()).await });
        }
        Ok(())
    }

    /// Names the settings file that was last taken, in the node's status.
    pub fn note_settings_file(&self, digest: String) {
        *self.settings_digest.lock() = Some(digest);
    }
}
