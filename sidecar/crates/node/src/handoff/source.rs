//! A holder's side of a handoff: it stops serving slots, sends their entries, and drops them.

use std::collections::BTreeSet;
use std::sync::Arc;

use peerfill_store::disk::Change;
use peerfill_store::failure::Failure;
use peerfill_store::key::Key;
use peerfill_store::slots::{Slot, SlotSet};
use peerfill_store::{Cursor, Entry};
use tokio::task::yield_now;

use crate::base::Base;
use crate::caching::Verdict;
use crate::cluster::Cluster;
use crate::command::{Fetched, Found, Read, Reply};
use crate::current_view::{CurrentView, Moved};
use crate::env::Env;
use crate::fallback::Fallback;
use crate::flight::{Flight, Waiter};
use crate::loader::{Caller, Waited};
use crate::local_store::{Held, LocalStore};
use crate::near_grants::NearGrants;
use crate::peer::{BATCH_BYTES, BATCH_ENTRIES, BATCH_NAMES, Batch, MovedEntry, Page, Pass, Response, Stores};
use crate::replication::Replica;
use crate::ring::{Incarnation, View};
use crate::shards::Shards;
use crate::streams::Streams;

/// Slots dropped between two turns for other tasks.
const RELEASE_AT_ONCE: usize = 16;
/// How often the disk is read again for an entry that changed meanwhile.
const MOST_LOOKS: usize = 4;

pub(crate) struct HandoffSource {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    shards: Arc<Shards>,
    store: Arc<LocalStore>,
    grants: Arc<NearGrants>,
    cluster: Arc<Cluster>,
    streams: Arc<Streams>,
    replica: Arc<Replica>,
    fallback: Arc<Fallback>,
}

/// What one fetch has done so far.
struct Fetch {
    may_wait: bool,
    looks: usize,
}

/// What a fetch does next, as decided under the shard lock.
enum Step {
    Answer(Response),
    ReadDiskAgain,
    Wait(Waiter),
    /// For a load of the proxy's, whose value is then sent as it is stored.
    AwaitStored(Arc<Flight>),
}

impl HandoffSource {
    pub(crate) fn new(
        base: &Base,
        grants: &Arc<NearGrants>,
        cluster: &Arc<Cluster>,
        streams: &Arc<Streams>,
        replica: &Arc<Replica>,
        fallback: &Arc<Fallback>,
    ) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            shards: base.shards.clone(),
            store: base.store.clone(),
            grants: grants.clone(),
            cluster: cluster.clone(),
            streams: streams.clone(),
            replica: replica.clone(),
            fallback: fallback.clone(),
        }
    }

    /// Once this is answered, the claimant serves its slots, and this node must not change them.
    pub(crate) fn answer_claim(&self, view: &View, from: &str, incarnation: Option<Incarnation>) -> Response {
        let theirs = view.ring.owned_by(from);
        if incarnation.is_some_and(|incarnation| self.replica.note_claim(view, from, incarnation)) {
            self.shards.reset_minimums(&theirs);
        }
        // Copies that a former process of the claimant sent may still be on their way, and would not be in the answer.
        self.shards.refuse_entries_in_transit();
        self.fallback.forget_owner(from);
        // Until a write of ours has reached every holder, the claimant could copy the older value from one of them.
        if !self.shards.slots_being_written().intersection(&theirs).is_empty() {
            return Response::NotNow;
        }
        if !self.grants.invalidate_slots(&theirs) {
            return Response::NotNow;
        }
        let unrevoked_gone_in = self.cluster.inspect(|ownership| ownership.view().unrevoked.gone_in(self.env.now()));
        let slots = self.shards.slots_being_loaded().union(&self.store.occupied_slots()).intersection(&theirs);
        let leavers = view.peers.values().filter(|peer| !peer.in_ring).map(|peer| (&*peer.member).into()).collect();
        Response::Holdings { slots, leavers, latest_version: self.env.latest_version(), unrevoked_gone_in }
    }

    pub(crate) fn store_ids(&self) -> Stores {
        self.store.ids()
    }

    /// Sends one key's entry. With `await_load`, it waits once for a load of the key that is running here.
    pub(crate) async fn answer_fetch(&self, view: &View, from: &str, key: &Key<'static>, await_load: bool) -> Response {
        let mut fetch = Fetch { may_wait: await_load, looks: 0 };
        loop {
            let on_disk = self.store.read_disk(key).await;
            match self.next_step(view, from, key, on_disk, &fetch) {
                Step::Answer(response) => return response,
                Step::ReadDiskAgain => fetch.looks += 1,
                Step::AwaitStored(flight) => {
                    fetch.may_wait = false;
                    flight.finished().await;
                }
                Step::Wait(waiter) => {
                    fetch.may_wait = false;
                    match Caller::new(&Read::whole()).wait(waiter, &self.streams).await {
                        Waited::Answered(Ok(Reply::Fetched(Fetched { stream: Some(stream), .. }))) => {
                            self.streams.end(stream.id, None)
                        }
                        Waited::Answered(Ok(Reply::Fetched(Fetched { found, .. }))) => {
                            return Response::Outcome(Ok(Reply::Value(found)));
                        }
                        Waited::Answered(outcome) => return Response::Outcome(outcome),
                        Waited::InVain => {}
                    }
                }
            }
        }
    }

    /// While the write is unfinished, this node answers no claim to the slot. So nobody else can be writing the key.
    pub(crate) async fn answer_fetch_unfinished(&self, view: &View, from: &str, key: &Key<'static>) -> Response {
        let response = self.answer_fetch(view, from, key, false).await;
        if self.shards.lock(self.env.slot_of(key)).is_being_written(key) { response } else { Response::NotNow }
    }

    fn next_step(
        &self,
        view: &View,
        from: &str,
        key: &Key<'static>,
        on_disk: Result<Option<Entry>, Failure>,
        fetch: &Fetch,
    ) -> Step {
        let slot = self.env.slot_of(key);
        let Some(shard) = self.shards.lock_under(view, slot).filter(|_| may_send(view, slot, from)) else {
            return Step::Answer(Response::Moved);
        };
        let now = self.env.now();
        let entry = match (self.store.peek(key, now), on_disk) {
            (Some(in_memory), _) => Some(in_memory),
            (None, Ok(read)) if read.as_ref().map(|it| it.version) == self.store.version(key, now) => read,
            (None, Err(_)) if self.store.version(key, now).is_some() => return Step::Answer(Response::NotNow),
            (None, Ok(_)) if fetch.looks < MOST_LOOKS => return Step::ReadDiskAgain,
            (None, _) => None,
        };
        let found = entry.map(|entry| Found::stored(entry, now));
        let read = Read::whole();
        let mut running = shard.flights.of(key).iter().filter(|flight| fetch.may_wait && flight.may_store());
        let wait = match self.env.judge(key, found.clone(), &read, now) {
            Verdict::Miss(miss) => match running.clone().find_map(|it| it.join(&self.env, view, key, &read, &miss)) {
                Some(waiter) => Some(Step::Wait(waiter)),
                None => running.find(|it| it.proxied.is_some() && !miss.is_unshared).cloned().map(Step::AwaitStored),
            },
            _ => None,
        };
        match (found, wait) {
            (None, None) => Step::Answer(Response::Nothing),
            _ if !self.view.has_quorum_lease_at(now) => Step::Answer(Response::NotNow),
            (Some(found), None) => Step::Answer(Response::Outcome(Ok(Reply::Value(found)))),
            (_, Some(wait)) => wait,
        }
    }

    /// Sends one page of entries. With `known`, what the caller has already is only named.
    pub(crate) async fn answer_pull(&self, view: &View, from: &str, page: &Page, known: Option<Vec<u64>>) -> Response {
        if !page.slots.iter().all(|slot| may_send(view, *slot, from)) {
            return Response::Moved;
        }
        let wants_changes = known.is_some();
        let (batch, same) = self.fill_batch(page, &BTreeSet::from_iter(known.unwrap_or_default())).await;
        let is_empty = batch.entries.is_empty() && same.is_empty();
        if !self.view.is_current(view) {
            Response::Moved
        } else if !is_empty && !self.view.has_quorum_lease() {
            Response::NotNow
        } else if wants_changes {
            Response::Changes { batch, same }
        } else {
            Response::Batch(batch)
        }
    }

    /// Also returns the hashes and versions of the entries that are `known`.
    async fn fill_batch(&self, page: &Page, known: &BTreeSet<u64>) -> (Batch, Vec<(u64, u64)>) {
        // Looked at before the walk, so that a load which is stored during it is not missed by both.
        let loading = self.shards.slots_being_loaded();
        let mut batch = Batch::default();
        let mut same = Vec::new();
        let mut bytes = 0;
        batch.progress.after = page.after;
        let mut slice = self.env.time_slices.take().await;
        for slot in &page.slots {
            slice.renew_if_over().await;
            batch.progress.loading.extend(loading.contains(*slot).then_some(*slot));
            for held in self.store.walk(*slot, batch.progress.after) {
                let Held { cursor, group, heat, .. } = held;
                batch.progress.after = cursor;
                if page.pass != Pass::All && heat.is_cold() != (page.pass == Pass::Cold) {
                    continue;
                }
                if known.contains(&(cursor.hash ^ cursor.version)) {
                    same.push((cursor.hash, cursor.version));
                } else if let Some(entry) = self.store.entry_of(held).await {
                    // A streamed value must be read at once, so nothing comes after it.
                    bytes += if entry.record.streamed().is_some() { BATCH_BYTES } else { entry.record.footprint() };
                    let found = Found::stored(entry, self.env.now());
                    batch.entries.push(MovedEntry { group: self.env.group_name(group), heat, found });
                }
                if bytes >= BATCH_BYTES || batch.entries.len() >= BATCH_ENTRIES || same.len() >= BATCH_NAMES {
                    return (batch, same);
                }
            }
            batch.progress.finished += 1;
            batch.progress.after = Cursor::default();
        }
        (batch, same)
    }

    pub(crate) async fn answer_release(&self, view: &View, from: &str, slots: &SlotSet) -> Response {
        for (count, slot) in slots.intersection(&view.ring.owned_by(from)).iter().enumerate() {
            if self.release(view, slot).is_err() {
                return Response::Moved;
            }
            if (count + 1) % RELEASE_AT_ONCE == 0 {
                yield_now().await;
            }
        }
        Response::Done
    }

    fn release(&self, view: &View, slot: Slot) -> Result<(), Moved> {
        let mut shard = self.shards.lock_under(view, slot).ok_or(Moved)?;
        shard.flights.retain(|_, flight| flight.slot != slot);
        // A leaver may be back, and then needs to be sent only what has changed.
        if view.in_ring {
            self.store.clear_slot(&shard)
        } else {
            self.store.set_aside(&shard)
        }
        Ok(())
    }

    /// For a member that is verifying its disk, as is the next.
    pub(crate) fn answer_ownership_history(&self) -> Response {
        let Some(disk) = self.store.recovery() else { return Response::Nothing };
        disk.ownership_history().map(Box::new).map_or(Response::NotNow, Response::OwnershipHistory)
    }

    pub(crate) fn answer_journal(&self, epoch: u64, slots: &SlotSet, after: Option<Change>) -> Response {
        let changes = self.store.recovery().and_then(|disk| disk.changes(epoch, slots, after));
        changes.map_or(Response::Nothing, Response::Journal)
    }
}

/// Entries go only to a node that every later write to them will reach.
fn may_send(view: &View, slot: Slot, to: &str) -> bool {
    view.ring.owner(slot) == Some(to)
        || view.claimed.contains(slot) && view.ring.copy_holders(slot).any(|name| name == to)
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::shards::Author;
    use crate::testing::Fixture;

    /// This node still has a key that `b` now owns.
    fn with_a_moved_key() -> (Fixture, HandoffSource, Key<'static>) {
        let node = Fixture::new(&["a", "b", "c"]);
        let key = node.key("default", "b");
        node.store(&key, "value", 1);
        let source = HandoffSource::new(
            &node.base,
            &node.grants(),
            &node.cluster(),
            &node.streams(),
            &node.replica(),
            &node.fallback(),
        );
        (node, source, key)
    }

    #[tokio::test(start_paused = true)]
    async fn a_claim_is_answered_only_once_our_writes_to_its_slots_have_ended() {
        let (node, source, key) = with_a_moved_key();
        node.base.shards.lock(node.slot(&key)).begin_change(&key, 1, Author::ThisNode);
        assert!(matches!(source.answer_claim(&node.view(), "b", None), Response::NotNow));
        node.base.shards.lock(node.slot(&key)).end_change(&key, Author::ThisNode);
        let Response::Holdings { slots, .. } = source.answer_claim(&node.view(), "b", None) else {
            panic!("no holdings")
        };
        assert_eq!(Vec::from_iter(slots.iter()), [node.slot(&key)]);
    }

    #[tokio::test(start_paused = true)]
    async fn entries_are_sent_only_to_their_owner_and_only_under_the_quorum_lease() {
        let (node, source, key) = with_a_moved_key();
        let view = node.view();
        let page = Page { slots: vec![node.slot(&key)], after: Cursor::default(), pass: Pass::All };
        let ask = async |from| {
            (source.answer_fetch(&view, from, &key, false).await, source.answer_pull(&view, from, &page, None).await)
        };
        assert!(
            matches!(ask("b").await, (Response::Outcome(Ok(Reply::Value(_))), Response::Batch(batch)) if batch.entries.len() == 1)
        );
        assert!(matches!(ask("c").await, (Response::Moved, Response::Moved)));
        node.end_quorum_lease();
        assert!(matches!(ask("b").await, (Response::NotNow, Response::NotNow)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_slot_is_released_only_by_its_owner_and_in_the_current_round() {
        let (node, source, key) = with_a_moved_key();
        let earlier = node.view();
        node.change_view(|view| view.round += 1);
        assert!(matches!(source.answer_release(&earlier, "b", &node.slots(&key)).await, Response::Moved));
        source.answer_release(&node.view(), "c", &node.slots(&key)).await;
        assert!(node.stored(&key).is_some());
        assert!(matches!(source.answer_release(&node.view(), "b", &node.slots(&key)).await, Response::Done));
        assert_eq!(node.stored(&key), None);
    }
}
