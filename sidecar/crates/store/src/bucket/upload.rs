//! The two tasks that send entries' bytes ahead of their commit: one packs, and one makes the objects of large values.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::alone::{AloneSink, AloneValue};
use super::context::Context;
use super::lookup;
use super::name::Name;
use super::pack::{PackBuilder, SUM_BYTES};
use super::queue::{GATHER, Upload};
use super::state::State;
use crate::budget::Purpose;
use crate::failure::Failure;
use crate::head::RecordHead;
use crate::lower::Body;
use crate::record::Record;
use crate::slots::Slot;
use crate::streamed::copy_to;

const LOOK_AGAIN: Duration = Duration::from_millis(100);
/// Of their commit.
const PACKS_AHEAD: usize = 64;

fn may_send(bucket: &Context, state: &State, upload: &Upload) -> bool {
    state.failing_since.is_none()
        && !upload.is_packed
        && state.queue.sent_packs.len() < PACKS_AHEAD
        && state.may_send(Slot::of(upload.listing.hash, bucket.slot_count))
        && state.log.catalog.weight() < 3 * bucket.limits.recent
}

/// What makes the next pack, if it is time for one. It goes round the hashes, so that none waits for ever.
fn next_batch(bucket: &Context, after: u64) -> Vec<Upload> {
    let state = bucket.state.lock();
    let now = bucket.clock.now();
    let in_turn =
        state.queue.uploads.range(after..).chain(state.queue.uploads.range(..after)).map(|(_, upload)| upload);
    let waiting = in_turn.filter(|upload| !upload.needs_object && may_send(bucket, &state, upload));
    let mut bytes = 0;
    let mut is_due = false;
    let fits = |upload: &&Upload| {
        is_due |= upload.ticket <= state.queue.hurried.max(state.queue.in_the_way) || now >= upload.queued + GATHER;
        let is_first = bytes == 0;
        bytes += upload.bytes();
        is_first || bytes <= bucket.limits.pack
    };
    let count = waiting.clone().take_while(fits).count();
    waiting.take(if is_due || bytes >= bucket.limits.pack { count } else { 0 }).cloned().collect()
}

pub(super) async fn keep_packing(bucket: Arc<Context>) {
    let mut after = 0;
    let mut memory = None;
    loop {
        // It is kept between packs, or writes that wait for the next one could take it all.
        if memory.is_none() && !bucket.state.lock().standing.claimed.is_empty() {
            let longest = bucket.limits.pack.max(bucket.settings.pack_up_to().0 as usize + RecordHead::MAX_BYTES);
            memory = bucket.budget.reserve(longest, Purpose::Load).await.ok();
        }
        let batch = if memory.is_some() { next_batch(&bucket, after) } else { Vec::new() };
        let Some(last) = batch.last() else {
            let _ = timeout(LOOK_AGAIN, bucket.signals.to_pack.notified()).await;
            continue;
        };
        after = last.listing.hash;
        if send_pack(&bucket, batch).await.is_err() {
            sleep(LOOK_AGAIN).await;
        }
    }
}

/// Says whether the bucket has it already, and then forgets it.
async fn is_needless(bucket: &Context, upload: &Upload) -> bool {
    let hash = upload.listing.hash;
    let is_needless = upload.only_if_absent && lookup::is_listed(bucket, hash).await;
    if is_needless {
        with_upload(bucket, upload, |state| state.queue.forget_upload(hash));
        bucket.signals.changed.notify_waiters();
    }
    is_needless
}

/// Unless the key has changed since.
fn with_upload(bucket: &Context, upload: &Upload, change: impl FnOnce(&mut State)) -> bool {
    let mut state = bucket.state.lock();
    let is_current = state.queue.uploads.get(&upload.listing.hash).is_some_and(|now| now.ticket == upload.ticket);
    is_current.then(|| change(&mut state)).is_some()
}

async fn send_pack(bucket: &Context, batch: Vec<Upload>) -> Result<(), Failure> {
    let mut wanted = Vec::new();
    for upload in batch {
        if !is_needless(bucket, &upload).await {
            let mut entry = upload.entry.clone();
            if upload.listing.alone.is_some() {
                entry.record = Record::inline(entry.record.to_head(), &[]);
            }
            wanted.push((Body::of(&entry, &bucket.clock), upload));
        }
    }
    let length @ 1.. = wanted.iter().map(|(body, _)| SUM_BYTES + body.length()).sum() else { return Ok(()) };
    let mut pack = PackBuilder::new(bucket.new_id(), length);
    wanted.iter_mut().for_each(|(body, upload)| pack.add(&mut upload.listing, body));
    let id = pack.id;
    let length = pack.length() as u32;
    bucket.promptly(bucket.store(Name::Pack(id), pack.finish())).await?;
    let mut state = bucket.state.lock();
    state.queue.sent_packs.insert(id, length);
    for (_, upload) in wanted {
        if let Some(now) = state.queue.uploads.get_mut(&upload.listing.hash).filter(|now| now.ticket == upload.ticket) {
            *now = Upload { is_packed: true, is_awaited: now.is_awaited, ..upload };
        }
    }
    bucket.signals.to_commit.notify_one();
    Ok(())
}

pub(super) async fn keep_sending_objects(bucket: Arc<Context>) {
    const AT_ONCE: usize = 4;
    loop {
        let mut next: Vec<_> = {
            let state = bucket.state.lock();
            state
                .queue
                .uploads
                .values()
                .filter(|upload| upload.needs_object && may_send(&bucket, &state, upload))
                .cloned()
                .collect()
        };
        next.sort_unstable_by_key(|upload| upload.ticket);
        let sent =
            futures_util::future::join_all(next.iter().take(AT_ONCE).map(|upload| send_object(&bucket, upload))).await;
        if sent.is_empty() {
            sleep(LOOK_AGAIN).await;
        }
    }
}

async fn send_object(bucket: &Arc<Context>, upload: &Upload) {
    if is_needless(bucket, upload).await {
        return;
    }
    let record = &upload.entry.record;
    let hash = upload.listing.hash;
    let sent = copy_to(record, Box::new(AloneSink::new(bucket.clone(), hash, Some(record.length())))).await;
    let alone = sent
        .ok()
        .and_then(|streamed| Record::with_streamed_value(record.to_head(), streamed).streamed_as::<AloneValue>())
        .map(|it| it.name());
    let is_current = with_upload(bucket, upload, |state| match state.queue.uploads.get_mut(&hash) {
        Some(now) if alone.is_some() => {
            now.listing.alone = alone;
            now.needs_object = false;
        }
        // It is tried again only if the fault was the bucket's.
        _ if state.failing_since.is_none() => state.queue.give_up_uploads(|it| it.listing.hash == hash),
        _ => {}
    });
    bucket.signals.to_pack.notify_one();
    if let Some((id, _)) = alone.filter(|_| !is_current) {
        let _ = bucket.delete(vec![Name::Alone { hash, id }]).await;
    }
}
