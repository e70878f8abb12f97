//! All that whoever runs a node may ask of it: to take a membership or new settings, and to say how it is.

use std::sync::Arc;

use peerfill_crds::{Membership, NodeStatus, Settings};

use crate::cluster::{Cluster, MembershipError};
use crate::current_view::CurrentView;
use crate::driver::GroupChanges;
use crate::event_bus::{EventBus, Listener};
use crate::origin::Secrets;
use crate::ring::View;
use crate::status::{Problems, Status};

/// It is cheap to clone.
#[derive(Clone)]
pub struct Admin {
    pub(crate) view: Arc<CurrentView>,
    pub(crate) events: Arc<EventBus>,
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) status: Arc<Status>,
    pub(crate) groups: Arc<GroupChanges>,
}

impl Admin {
    /// Takes the membership if its epoch is higher, and returns whether it was.
    pub fn offer(&self, membership: Membership) -> Result<bool, MembershipError> {
        self.cluster.offer(membership)
    }

    /// The ring as this node sees it.
    pub fn view(&self) -> Arc<View> {
        self.view.get()
    }

    /// Waits for a view that `is_wanted` accepts.
    pub async fn until(&self, is_wanted: impl Fn(&View) -> bool) {
        self.view.until(is_wanted).await;
    }

    /// Returns once the groups that the settings lack are empty here. Only one task may call it.
    pub async fn change_settings(&self, settings: &Settings, secrets: &Secrets) -> Result<(), &'static str> {
        self.groups.change(settings, secrets).await
    }

    /// Keeps the bucket's record of the groups up to date. It returns only without a bucket.
    pub async fn keep_noting_groups(self) {
        self.groups.keep_noting_in_bucket().await;
    }

    /// Names the settings file that was last taken, in the node's status.
    pub fn note_settings_file(&self, digest: String) {
        self.status.note_settings_file(digest);
    }

    pub fn problems(&self) -> &Problems {
        self.status.problems()
    }

    pub fn status(&self) -> NodeStatus {
        self.status.node_status()
    }

    /// Only the first call counts.
    pub fn listen(&self, listener: Listener) {
        self.events.listen(listener);
    }
}
