//! Dropping the values of groups that the settings no longer have. A group that is declared again must start empty,
//! since its old values heard of no write meanwhile.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::TierName;
use peerfill_store::bucket::Bucket;
use peerfill_store::disk::Change;
use peerfill_store::failure::Failure;
use peerfill_store::key::GroupId;
use peerfill_store::slots::{Slot, SlotSet};
use peerfill_store::{EVERY_KEY, GroupPrint, tag_print};
use tokio::time::sleep;

use super::Node;
use crate::groups::print_of;

const LOOK_AGAIN: Duration = Duration::from_millis(250);
const LONGEST_WAIT: Duration = Duration::from_secs(30);

impl Node {
    fn every_slot(&self) -> SlotSet {
        Slot::all(self.geometry.slots).collect()
    }

    /// For a group that has just left the settings. Every member does this for itself.
    pub(super) async fn drop_group(self: &Arc<Self>, group: GroupId) {
        let (view, groups) = (self.view(), self.groups.load_full());
        let print = groups.policy(group).print;
        // No entry of the group is put after this pass, and none of its loads lands.
        self.gates.each(|gate| gate.flights.retain(|key, _| key.group != group));
        self.stand_ins.forget(group);
        let in_memory = self.tiers.memory.usage(group, &view.owned, self.clock.now()).keys;
        let on_disk = self.tiers.disk.as_ref().map(|disk| disk.count_where(|item| item.group == print));
        let every_key = tag_print(print, EVERY_KEY);
        // A member that is away learns of it from the journal.
        self.tiers.disk.iter().for_each(|disk| disk.note_change(view.ring.membership().epoch, Change::Tag(every_key)));
        if let Some(bucket) = self.tiers.bucket.clone().filter(|_| view.in_ring) {
            // It is refused only while the bucket is failing, and the next start then makes up for it.
            let _ = bucket.purge(every_key);
            self.spawn(|_| async move { drop(bucket.record().await) });
        }
        self.drop_tagged(group, EVERY_KEY, &self.every_slot(), u64::MAX).await;
        let group = &groups.get(group).name;
        tracing::warn!(group, in_memory, on_disk, "a group has left the settings, so its values are dropped");
    }

    /// For groups that were removed, or were taken off the disk tier, while this node was stopped.
    pub(super) async fn drop_other_groups_from_disk(&self) {
        let (groups, Some(disk)) = (self.groups.load_full(), &self.tiers.disk) else { return };
        let wanted = self.prints_of(|id| groups.get(id).tier(TierName::Disk).is_some());
        if let entries @ 1.. = disk.count_where(|item| !wanted.contains(&item.group)) {
            tracing::warn!(entries, "the disk has entries of groups that no longer use it, which are dropped");
            disk.drop_where(&self.every_slot(), |item| !wanted.contains(&item.group)).await;
        }
    }

    fn prints_of(&self, is_wanted: impl Fn(GroupId) -> bool) -> BTreeSet<GroupPrint> {
        let groups = self.groups();
        groups.declared().filter(|(id, _)| is_wanted(*id)).map(|(id, _)| groups.policy(id).print).collect()
    }

    /// Notes the groups in the bucket. At the start it drops those that were removed while the ring was stopped.
    pub async fn keep_noting_groups(self: Arc<Self>) {
        let Some(bucket) = &self.tiers.bucket else { return };
        let (mut noted, mut undeclared) = (BTreeSet::new(), None);
        loop {
            self.until(|view| view.in_ring && view.round_is_over && self.has_lease()).await;
            // `default` cannot be removed.
            let declared = self.prints_of(|id| id != self.groups().default_id());
            if undeclared.is_none()
                && let Ok(found) = bucket.noted_groups().await
            {
                (undeclared, noted) = (Some(&found - &declared), found);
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
            sleep(if is_waiting { (self.uptime() / 20).clamp(LOOK_AGAIN, LONGEST_WAIT) } else { LOOK_AGAIN }).await;
        }
    }

    /// Takes each group off the set once it is dropped, or turns out to be in use. This member's settings may be behind
    /// the others', so it drops only what every member says that it lacks.
    async fn drop_from_bucket(
        self: &Arc<Self>,
        bucket: &Bucket,
        groups: &mut BTreeSet<GroupPrint>,
    ) -> Result<(), Failure> {
        if groups.is_empty() {
            return Ok(());
        }
        let overview = self.overview().await;
        let in_use: Vec<_> = overview.nodes.iter().map(|row| row.report.as_ref()?.groups.as_ref()).collect();
        for name in in_use.iter().flatten().copied().flatten() {
            groups.remove(&print_of(name));
        }
        while let Some(print) = groups.first().copied().filter(|_| !in_use.contains(&None)) {
            bucket.purge(tag_print(print, EVERY_KEY))?;
            bucket.record().await?;
            bucket.forget_group(print).await?;
            groups.remove(&print);
            tracing::warn!("the object store has a group that the settings lack, so its values are dropped");
        }
        Ok(())
    }
}
