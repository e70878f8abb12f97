//! The two tasks that send entries' bytes ahead of their commit: one packs, and one makes the objects of large values.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::Bucket;
use super::alone::{AloneSink, AloneValue};
use super::catalog::Name;
use super::pack::{PackBuilder, SUM_BYTES};
use super::state::{State, Upload};
use crate::failure::Failure;
use crate::lower::Body;
use crate::slots::Slot;
use crate::{Purpose, Record, RecordHead};

/// How long an entry waits for others to share its requests.
pub const GATHER: Duration = Duration::from_millis(2500);
const LOOK_AGAIN: Duration = Duration::from_millis(100);
/// Of their commit.
const PACKS_AHEAD: usize = 64;

impl Bucket {
    fn may_send(&self, state: &State, upload: &Upload) -> bool {
        state.failing_since.is_none()
            && !upload.is_packed
            && state.sent_packs.len() < PACKS_AHEAD
            && state.may_send(Slot::of(upload.listing.hash, self.slot_count))
            && state.catalog.weight() < 3 * self.limits.recent
    }

    /// What makes the next pack, if it is time for one. It goes round the hashes, so that none waits for ever.
    fn next_batch(&self, after: u64) -> Vec<Upload> {
        let (state, now) = (self.state.lock(), self.clock.now());
        let in_turn = state.uploads.range(after..).chain(state.uploads.range(..after)).map(|(_, upload)| upload);
        let waiting = in_turn.filter(|upload| !upload.needs_object && self.may_send(&state, upload));
        let (mut bytes, mut is_due) = (0, false);
        let fits = |upload: &&Upload| {
            is_due |= upload.ticket <= state.hurried.max(state.in_the_way) || now >= upload.queued + GATHER;
            let is_first = bytes == 0;
            bytes += upload.bytes();
            is_first || bytes <= self.limits.pack
        };
        let count = waiting.clone().take_while(fits).count();
        waiting.take(if is_due || bytes >= self.limits.pack { count } else { 0 }).cloned().collect()
    }

    pub(super) async fn keep_packing(self: Arc<Self>) {
        let (mut after, mut memory) = (0, None);
        loop {
            // It is kept between packs, or writes that wait for the next one could take it all.
            if memory.is_none() && !self.state.lock().standing.claimed.is_empty() {
                let longest = self.limits.pack.max(self.settings.pack_up_to().0 as usize + RecordHead::MAX_BYTES);
                memory = self.budget.reserve(longest, Purpose::Load).await.ok();
            }
            let batch = if memory.is_some() { self.next_batch(after) } else { Vec::new() };
            let Some(last) = batch.last() else {
                let _ = timeout(LOOK_AGAIN, self.to_pack.notified()).await;
                continue;
            };
            after = last.listing.hash;
            if self.send_pack(batch).await.is_err() {
                sleep(LOOK_AGAIN).await;
            }
        }
    }

    /// Says whether the bucket has it already, and then forgets it.
    async fn is_needless(&self, upload: &Upload) -> bool {
        let hash = upload.listing.hash;
        let is_needless = upload.only_if_absent && self.is_listed(hash).await;
        if is_needless {
            self.with_upload(upload, |state| state.forget_upload(hash));
            self.changed.notify_waiters();
        }
        is_needless
    }

    /// Unless the key has changed since.
    fn with_upload(&self, upload: &Upload, change: impl FnOnce(&mut State)) -> bool {
        let mut state = self.state.lock();
        let is_current = state.uploads.get(&upload.listing.hash).is_some_and(|now| now.ticket == upload.ticket);
        is_current.then(|| change(&mut state)).is_some()
    }

    async fn send_pack(&self, batch: Vec<Upload>) -> Result<(), Failure> {
        let mut wanted = Vec::new();
        for upload in batch {
            if !self.is_needless(&upload).await {
                let mut entry = upload.entry.clone();
                if upload.listing.alone.is_some() {
                    entry.record = Record::inline(entry.record.to_head(), &[]);
                }
                wanted.push((Body::of(&entry, &self.clock), upload));
            }
        }
        let length @ 1.. = wanted.iter().map(|(body, _)| SUM_BYTES + body.length()).sum() else { return Ok(()) };
        let mut pack = PackBuilder::new(self.new_id(), length);
        wanted.iter_mut().for_each(|(body, upload)| pack.add(&mut upload.listing, body));
        let (id, length) = (pack.id, pack.length() as u32);
        self.promptly(self.store(Name::Pack(id), pack.finish())).await?;
        let mut state = self.state.lock();
        state.sent_packs.insert(id, length);
        for (_, upload) in wanted {
            if let Some(now) = state.uploads.get_mut(&upload.listing.hash).filter(|now| now.ticket == upload.ticket) {
                *now = Upload { is_packed: true, is_awaited: now.is_awaited, ..upload };
            }
        }
        self.to_commit.notify_one();
        Ok(())
    }

    pub(super) async fn keep_sending_objects(self: Arc<Self>) {
        const AT_ONCE: usize = 4;
        loop {
            let mut next: Vec<_> = {
                let state = self.state.lock();
                state
                    .uploads
                    .values()
                    .filter(|upload| upload.needs_object && self.may_send(&state, upload))
                    .cloned()
                    .collect()
            };
            next.sort_unstable_by_key(|upload| upload.ticket);
            let sent =
                futures_util::future::join_all(next.iter().take(AT_ONCE).map(|upload| self.send_object(upload))).await;
            if sent.is_empty() {
                sleep(LOOK_AGAIN).await;
            }
        }
    }

    async fn send_object(self: &Arc<Self>, upload: &Upload) {
        if self.is_needless(upload).await {
            return;
        }
        let (record, hash) = (&upload.entry.record, upload.listing.hash);
        let sent = record.copy_to(Box::new(AloneSink::new(self.clone(), hash, Some(record.length())))).await;
        let alone = sent
            .ok()
            .and_then(|streamed| Record::with_streamed_value(record.to_head(), streamed).streamed_as::<AloneValue>())
            .map(|it| it.name());
        let is_current = self.with_upload(upload, |state| match state.uploads.get_mut(&hash) {
            Some(now) if alone.is_some() => (now.listing.alone, now.needs_object) = (alone, false),
            // It is tried again only if the fault was the bucket's.
            _ if state.failing_since.is_none() => state.give_up_uploads(|it| it.listing.hash == hash),
            _ => {}
        });
        self.to_pack.notify_one();
        if let Some((id, _)) = alone.filter(|_| !is_current) {
            let _ = self.delete(vec![Name::Alone { hash, id }]).await;
        }
    }
}
