//! Bugs that a schedule can plant between a node and its network or store, to show that the checker finds them.

use std::sync::Arc;

use peerfill_node::command::{KeyCommand, Reply};
use peerfill_node::peer::{Progress, Request, Response};
use peerfill_store::clock::Moment;
use peerfill_store::failure::FailureKind;
use peerfill_store::key::{GroupId, Key};
use peerfill_store::slots::{Slot, SlotSet};
use peerfill_store::{Admission, Cursor, Entry, Full, Listed, Observer, TagSearch, Tier, Usage};

use crate::world::World;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Bug {
    HoldersAreNotTold,
    RunningLoadsAreForgotten,
    DataSurvivesAReset,
    LostWritesAreResent,
    WritesHaveNoDeadline,
    FillsOutrankInvalidations,
    UnrevokedCopiesAreNotAwaited,
    PurgesMissOtherHolders,
    JournalsAreEmpty,
    CommitsAreUnconditional,
    LocksAreNotAnnounced,
    TokensAreNotAnnounced,
    FlushesMissOtherHolders,
    ReplicasAreNotTold,
    CopiesAreConfirmedEarly,
    QueuedDeletesAreDropped,
    RefusalsMeanDeath,
    WritesDoNotWait,
    /// No bug of the node's: a holder that is short of memory answers so.
    HoldersAreOverloaded,
}

impl Bug {
    pub(crate) fn spoil_answer(self, response: &mut Response) {
        match (self, response) {
            (Self::FillsOutrankInvalidations, Response::Granted { invalidation_count, .. }) => {
                *invalidation_count = u64::MAX
            }
            (Self::HoldersAreOverloaded, Response::Outcome(outcome @ Ok(Reply::Value(_)))) => {
                *outcome = Err(FailureKind::Unavailable.because("overloaded"));
            }
            (Self::JournalsAreEmpty, Response::Journal(changes)) => changes.clear(),
            (Self::UnrevokedCopiesAreNotAwaited, Response::Ack(ack)) => ack.unrevoked_gone_in = Default::default(),
            (Self::UnrevokedCopiesAreNotAwaited, Response::Holdings { unrevoked_gone_in, .. }) => {
                *unrevoked_gone_in = Default::default()
            }
            _ => {}
        }
    }

    /// An answer to give in the peer's place.
    pub(crate) fn pretend(self, world: &World, from: &str, to: &str, request: &Request) -> Option<Response> {
        let is_rejected = world.machines.lock().rejected.contains(&(from.to_owned(), to.to_owned()));
        match (self, request) {
            (Self::CopiesAreConfirmedEarly, Request::Copy(page)) => {
                Some(Response::Progress(Progress { finished: page.slots.len(), ..Progress::default() }))
            }
            (Self::QueuedDeletesAreDropped, Request::Run { command: KeyCommand::Delete { .. }, .. }) => {
                let has_some_queued = world.process(from)?.node.admin.status().pending_invalidations > 0;
                has_some_queued.then_some(Response::Outcome(Ok(Reply::Deleted)))
            }
            (Self::RefusalsMeanDeath, Request::Claim) if is_rejected => Some(Response::Holdings {
                slots: SlotSet::default(),
                leavers: Vec::new(),
                latest_version: 0,
                unrevoked_gone_in: Default::default(),
            }),
            _ => None,
        }
    }

    pub(crate) fn spoil(self, request: &mut Request) {
        match (self, request) {
            (Self::HoldersAreNotTold, Request::Changed { key, keep: false, .. }) => key.key = b"another".to_vec(),
            (Self::ReplicasAreNotTold, Request::Changed { key, version, .. }) if *version % 4 > 0 => {
                key.key = b"another".to_vec()
            }
            (Self::RunningLoadsAreForgotten, Request::Fetch { await_load, .. }) => *await_load = false,
            (Self::WritesHaveNoDeadline, Request::Run { apply_by, .. }) => *apply_by = None,
            (Self::LocksAreNotAnnounced, Request::LockExpiryBounds(bounds)) => bounds.slots.clear(),
            (Self::TokensAreNotAnnounced, Request::LockExpiryBounds(bounds)) => bounds.latest_version = 0,
            (Self::FlushesMissOtherHolders, Request::FlushHeld { group, .. }) => *group = "another".to_owned(),
            (Self::PurgesMissOtherHolders, Request::PurgeHeld { tag, .. }) => tag.tag = b"another".to_vec(),
            _ => {}
        }
    }
}

/// A tier that keeps what its node drops on finding that the ring went on without it.
pub(crate) struct SurvivesResets {
    pub tier: Arc<dyn Tier>,
    pub is_resetting: Box<dyn Fn() -> bool + Send + Sync>,
}

impl Tier for SurvivesResets {
    fn clear_slot(&self, slot: Slot) {
        if !(self.is_resetting)() {
            self.tier.clear_slot(slot);
        }
    }

    fn get(&self, key: &Key<'_>, now: Moment) -> Option<Entry> {
        self.tier.get(key, now)
    }

    fn peek(&self, key: &Key<'_>, now: Moment) -> Option<Entry> {
        self.tier.peek(key, now)
    }

    fn put(&self, key: &Key<'_>, entry: Entry, admission: Admission) -> Result<(), Full> {
        self.tier.put(key, entry, admission)
    }

    fn keep_until(&self, key: &Key<'_>, until: Moment) {
        self.tier.keep_until(key, until);
    }

    fn is_hot(&self, hash: u64) -> bool {
        self.tier.is_hot(hash)
    }

    fn remove(&self, key: &Key<'_>) {
        self.tier.remove(key);
    }

    fn walk(&self, slot: Slot, after: Cursor, now: Moment, take: &mut dyn FnMut(Listed) -> bool) {
        self.tier.walk(slot, after, now, take);
    }

    fn tagged(&self, search: &TagSearch<'_>, part: usize) -> Option<Vec<Key<'static>>> {
        self.tier.tagged(search, part)
    }

    fn set_share(&self, group: GroupId, percent: Option<u8>) {
        self.tier.set_share(group, percent);
    }

    fn observe(&self, observer: Observer) {
        self.tier.observe(observer);
    }

    fn occupied_slots(&self) -> SlotSet {
        self.tier.occupied_slots()
    }

    fn usage(&self, group: GroupId, slots: &SlotSet, now: Moment) -> Usage {
        self.tier.usage(group, slots, now)
    }

    fn evicts(&self) -> bool {
        self.tier.evicts()
    }

    fn has_room_to_spare(&self, group: GroupId, bytes: usize) -> bool {
        self.tier.has_room_to_spare(group, bytes)
    }

    fn shed(&self) -> bool {
        self.tier.shed()
    }

    fn tidy(&self, now: Moment) -> bool {
        self.tier.tidy(now)
    }
}
