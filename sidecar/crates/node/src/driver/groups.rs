//! Following the groups in the settings. A group that is removed loses its values in every tier: should it be declared
//! again, it must start empty, since its old values heard of no write meanwhile.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::{Settings, TierName};
use peerfill_store::bucket::BucketControl;
use peerfill_store::disk::Change;
use peerfill_store::failure::Failure;
use peerfill_store::key::GroupId;
use peerfill_store::slots::{Slot, SlotSet};
use peerfill_store::{EVERY_KEY, GroupPrint, tag_print};
use tokio::time::sleep;

use crate::base::Base;
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::fallback::Fallback;
use crate::groups::print_of;
use crate::loader::Refresher;
use crate::local_store::LocalStore;
use crate::near_grants::NearGrants;
use crate::origin::{Secrets, Upstream, lowers_ttl};
use crate::owner::Purger;
use crate::shards::Shards;
use crate::status::Survey;

const LOOK_AGAIN: Duration = Duration::from_millis(250);
const LONGEST_WAIT: Duration = Duration::from_secs(30);

pub(crate) struct GroupChanges {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    shards: Arc<Shards>,
    store: Arc<LocalStore>,
    grants: Arc<NearGrants>,
    refresher: Arc<Refresher>,
    fallback: Arc<Fallback>,
    purger: Arc<Purger>,
    survey: Arc<Survey>,
}

impl GroupChanges {
    pub(crate) fn new(
        base: &Base,
        grants: &Arc<NearGrants>,
        refresher: &Arc<Refresher>,
        fallback: &Arc<Fallback>,
        purger: &Arc<Purger>,
        survey: &Arc<Survey>,
    ) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            shards: base.shards.clone(),
            store: base.store.clone(),
            grants: grants.clone(),
            refresher: refresher.clone(),
            fallback: fallback.clone(),
            purger: purger.clone(),
            survey: survey.clone(),
        }
    }

    /// Takes the settings' groups, and drops nothing.
    pub(crate) fn declare(&self, settings: &Settings, secrets: &Secrets) -> Result<(), &'static str> {
        let groups = self.env.groups().changed_to(settings, secrets, self.env.unix_at(self.env.now()));
        if !groups.is_within_limit() {
            return Err("over 4,094 groups have been declared since the node started; restart it");
        }
        self.env.metrics.track(&groups);
        self.refresher.resize(settings.refresh_pool(), &groups);
        for (id, upstream) in groups.declared() {
            self.store.set_memory_share(id, upstream.group.memory_share);
            if let Some(cause) = upstream.unread_secret() {
                tracing::error!(group = upstream.group.name, cause, "a secret cannot be used");
            }
        }
        self.env.set_groups(groups);
        Ok(())
    }

    /// Returns once the groups that the settings lack are empty here. Only one task may call it.
    pub(crate) async fn change(&self, settings: &Settings, secrets: &Secrets) -> Result<(), &'static str> {
        let before = self.env.groups_owned();
        self.declare(settings, secrets)?;
        let groups = self.env.groups_owned();
        let is_outdated = |(id, upstream): (_, &Upstream)| {
            !groups.is_declared(id)
                || upstream.source != groups.upstream(id).source
                || lowers_ttl(&upstream.group, groups.get(id))
        };
        if before.declared().any(is_outdated) {
            let grants = self.grants.clone();
            self.env.spawn(async move { grants.invalidate_all().await });
        }
        let removed: Vec<_> = before.declared().map(|(id, _)| id).filter(|id| !groups.is_declared(*id)).collect();
        for id in removed {
            self.drop_group(id).await;
        }
        Ok(())
    }

    /// Every member does this for itself.
    async fn drop_group(&self, group: GroupId) {
        let view = self.view.get();
        let print = self.env.groups().policy(group).print;
        // No entry of the group is put after this pass, and none of its loads is stored.
        self.shards.each(|shard| shard.flights.retain(|key, _| key.group != group));
        self.fallback.forget_group(group);
        let in_memory = self.store.usage_of_memory(group, &view.owned).keys;
        let on_disk = self.store.count_on_disk(|other| other == print);
        let every_key = tag_print(print, EVERY_KEY);
        self.store.journal(&view, Change::Tag(every_key));
        if let Some(bucket) = self.store.bucket().filter(|_| view.in_ring).cloned() {
            // It is refused only while the bucket is failing, and the next start then makes up for it.
            let _ = bucket.purge(every_key);
            self.env.spawn(async move { drop(bucket.record().await) });
        }
        self.purger.purge_stored(group, EVERY_KEY, &self.every_slot(), u64::MAX).await;
        let group = self.env.group_name(group);
        tracing::warn!(group, in_memory, on_disk, "a group was removed from the settings, so its values are dropped");
    }

    /// For groups that were removed, or were taken off the disk tier, while this node was stopped.
    pub(crate) async fn drop_undeclared_from_disk(&self) {
        let groups = self.env.groups_owned();
        let wanted = self.prints_of(|id| groups.get(id).tier(TierName::Disk).is_some());
        if let Some(entries @ 1..) = self.store.count_on_disk(|group| !wanted.contains(&group)) {
            tracing::warn!(entries, "dropping disk entries of groups that no longer use the disk");
            self.store.drop_from_disk(&self.every_slot(), |group| !wanted.contains(&group)).await;
        }
    }

    /// Notes the groups in the bucket. At the start it drops those that were removed while the ring was stopped. It
    /// returns only without a bucket.
    pub(crate) async fn keep_noting_in_bucket(&self) {
        let Some(bucket) = self.store.bucket() else { return };
        let mut noted = BTreeSet::new();
        let mut undeclared = None;
        loop {
            self.view.until(|view| view.in_ring && view.round_is_over && self.view.has_quorum_lease()).await;
            // `default` cannot be removed.
            let declared = self.prints_of(|id| id != self.env.groups().default_id());
            if undeclared.is_none()
                && let Ok(found) = bucket.noted_groups().await
            {
                undeclared = Some(&found - &declared);
                noted = found;
            }
            // The bucket logs and counts its own failures, and what failed is tried again.
            if let Some(undeclared) = &mut undeclared {
                noted.retain(|print| declared.contains(print));
                for print in &declared - &noted {
                    noted.extend(bucket.note_group(print).await.ok().map(|()| print));
                }
                let _ = self.drop_from_bucket(bucket, undeclared).await;
            }
            // A member may stay out of reach for long, and each try asks them all.
            let is_waiting = undeclared.as_ref().is_some_and(|groups| !groups.is_empty());
            sleep(if is_waiting { (self.env.uptime() / 20).clamp(LOOK_AGAIN, LONGEST_WAIT) } else { LOOK_AGAIN }).await;
        }
    }

    /// Takes each group off the set once it is dropped, or turns out to be in use. This member's settings may be behind
    /// the others', so it drops only what every member says that it lacks.
    async fn drop_from_bucket(&self, bucket: &BucketControl, groups: &mut BTreeSet<GroupPrint>) -> Result<(), Failure> {
        if groups.is_empty() {
            return Ok(());
        }
        let overview = self.survey.fresh().await;
        let in_use: Vec<_> = overview.nodes.iter().map(|row| row.report.as_ref()?.groups.as_ref()).collect();
        for name in in_use.iter().flatten().copied().flatten() {
            groups.remove(&print_of(name));
        }
        while let Some(print) = groups.first().copied().filter(|_| !in_use.contains(&None)) {
            bucket.purge(tag_print(print, EVERY_KEY))?;
            bucket.record().await?;
            bucket.forget_group(print).await?;
            groups.remove(&print);
            tracing::warn!("the object store has a group that is not in the settings, so its values are dropped");
        }
        Ok(())
    }

    fn prints_of(&self, is_wanted: impl Fn(GroupId) -> bool) -> BTreeSet<GroupPrint> {
        let groups = self.env.groups();
        groups.declared().filter(|(id, _)| is_wanted(*id)).map(|(id, _)| groups.policy(id).print).collect()
    }

    fn every_slot(&self) -> SlotSet {
        Slot::all(self.env.geometry.slots).collect()
    }
}
