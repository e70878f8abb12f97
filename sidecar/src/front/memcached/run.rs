//! The commands that a request becomes. A get and a set are the app API's own, and the rest are read-modify-writes.

use std::time::Duration;

use futures_util::StreamExt;
use peerfill_node::Api;
use peerfill_node::api::{OnKey, OnKeys};
use peerfill_node::command::{Awaits, Condition, Found, KeyCommand, Outcome, Read, Reply};
use peerfill_node::rmw::Rmw;
use peerfill_node::rmw::item::{Action, Expiry, ItemReply, ItemRmw, Marks, Presence, Retrieval};
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use peerfill_store::{Record, RecordHead};

/// An answer gives a value's length first, and has no way to take it back.
pub(super) fn read_for(retrieval: &Retrieval) -> Read {
    Read { awaits: Awaits::Whole, ..Read::plain(retrieval.wants_value) }
}

/// For a request that changes nothing, unless it turns out to win a stale value.
pub(super) fn as_read(rmw: &ItemRmw) -> Option<Read> {
    match &rmw.action {
        Action::Retrieval(retrieval @ Retrieval { touch: None, create: None, recache_within: None, .. }) => {
            Some(read_for(retrieval))
        }
        _ => None,
    }
}

fn as_set(rmw: &ItemRmw) -> Option<Expiry> {
    match (rmw.action, rmw.cas) {
        (Action::Store { when: Presence::Any, expiry, .. }, None) => Some(expiry),
        _ => None,
    }
}

/// Gets and plain sets may pass each other, as on several servers, and so may counts. Nothing else does, so a lock that
/// `add` takes and `delete` releases covers what is sent between them.
pub(super) fn may_overlap(earlier: &ItemRmw, later: &ItemRmw) -> bool {
    let is_plain = |rmw| as_read(rmw).is_some() || as_set(rmw).is_some();
    is_plain(earlier) && is_plain(later)
        || matches!((earlier.action, later.action), (Action::Count(_), Action::Count(_)))
}

/// More may pass a `noreply` write. Its caller does not learn whether it took a lock, so a get cannot rely on that. A
/// set that passes the `delete` of a lock is only covered by that lock too.
pub(super) fn may_pass_noreply(earlier: &ItemRmw, later: &ItemRmw) -> bool {
    may_overlap(earlier, later)
        || as_read(later).is_some()
        || matches!(earlier.action, Action::Delete) && as_set(later).is_some()
}

fn would_change(rmw: &ItemRmw, found: Option<&Found>) -> bool {
    !matches!(&rmw.action, Action::Retrieval(retrieval) if !retrieval.changes(found.filter(|found| !found.record.is_absence())))
}

pub(super) fn hit(api: &Api, key: &Key<'_>, rmw: &ItemRmw) -> Option<Found> {
    let read = as_read(rmw)?;
    let may_win = matches!(rmw.action, Action::Retrieval(Retrieval { may_win: true, .. }));
    // A look that wins a stale value changes it. It goes through the pipeline, and is counted there.
    let is_unclaimed_stale = |marks: Marks| marks.is_stale && !marks.is_claimed;
    api.hit_if(key, &read, |record| !(may_win && is_unclaimed_stale(Marks::of(record))))
}

fn missing_outcome() -> Failure {
    Failure::bug("a read in a batch has no outcome")
}

/// Reports each read's place and outcome once, as it ends.
pub(super) async fn reads(api: &Api, reads: Vec<(Key<'static>, Read)>, mut report: impl FnMut(usize, Outcome)) {
    match &reads[..] {
        [] => return,
        [(key, read)] => return report(0, api.execute(OnKey(key, KeyCommand::Read(read.clone()))).await),
        _ => {}
    }
    let mut is_reported = vec![false; reads.len()];
    let mut ended =
        api.execute(OnKeys(reads.into_iter().map(|(key, read)| (key, KeyCommand::Read(read))).collect())).await;
    while let Some((place, outcome)) = ended.next().await {
        is_reported[place] = true;
        report(place, outcome);
    }
    for place in (0..is_reported.len()).filter(|place| !is_reported[*place]) {
        report(place, Err(missing_outcome()));
    }
}

pub(super) async fn order(api: Api, key: Key<'static>, rmw: ItemRmw, record: Option<Record>) -> Outcome {
    let record = record.unwrap_or_else(|| Record::inline(RecordHead::new(&key.bytes), &[]));
    let put = |record, ttl| KeyCommand::Put { record, ttl, condition: Condition::default() };
    let command = match (as_set(&rmw), &rmw.action) {
        (Some(Expiry::Usual), _) => put(record, None),
        (Some(Expiry::Never), _) => put(record, Some(Duration::ZERO)),
        (Some(Expiry::In(ttl)), _) => put(record, Some(ttl)),
        // The read may load the key, or show that there is nothing to change.
        (_, Action::Retrieval(retrieval))
            if retrieval.touch.is_none() || api.groups().get(key.group).origin.is_some() =>
        {
            let read = Box::pin(api.execute(OnKey(&key, KeyCommand::Read(read_for(retrieval))))).await;
            return after_read(&api, &key, rmw, read).await;
        }
        _ => KeyCommand::Rmw { record, rmw: Rmw::Item(rmw) },
    };
    api.execute(OnKey(&key, command)).await
}

/// Makes the change that a look turns out to need.
pub(super) async fn after_read(api: &Api, key: &Key<'static>, rmw: ItemRmw, read: Outcome) -> Outcome {
    let read = read?;
    if !would_change(&rmw, read.found()) {
        return Ok(read);
    }
    match Box::pin(api.execute(OnKey(key, KeyCommand::rmw(&key.bytes, Rmw::Item(rmw))))).await? {
        // The origin's value was not one to keep, or is past changing.
        Reply::Item(ItemReply::Missing) if read.found().is_some_and(|it| it.loaded || it.is_served_stale()) => Ok(read),
        changed => Ok(changed),
    }
}

/// As memcached does when a set is too large: few callers look, and they would go on reading what they had replaced.
pub(super) async fn drop_older(api: &Api, key: &Key<'static>, rmw: &ItemRmw, failure: &Failure) {
    if as_set(rmw).is_some() && failure.kind == FailureKind::TooLarge {
        let _ = api.execute(OnKey(key, KeyCommand::Delete { condition: Condition::default() })).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_passes_the_add_or_the_delete_of_a_lock() {
        let store = |when| Action::Store { when, expiry: Expiry::Never, takes_older: false };
        let [add, delete, set, replace] =
            [store(Presence::Absent), Action::Delete, store(Presence::Any), store(Presence::Present)]
                .map(|action| ItemRmw { action, cas: None });
        assert!(may_overlap(&set, &set));
        assert!(
            [add, delete, set, replace].iter().all(|other| !may_overlap(&add, other) && !may_overlap(other, &delete))
        );
    }

    #[test]
    fn a_get_passes_any_noreply_write_and_a_lock_still_covers_the_writes_within_it() {
        let store = |when| Action::Store { when, expiry: Expiry::Never, takes_older: false };
        let get = Action::Retrieval(Retrieval::default());
        let [add, delete, set, get] = [store(Presence::Absent), Action::Delete, store(Presence::Any), get]
            .map(|action| ItemRmw { action, cas: None });
        assert!(may_pass_noreply(&delete, &set));
        for write in [add, delete, set] {
            assert!(may_pass_noreply(&write, &get));
            assert!(!may_pass_noreply(&add, &write));
            assert!(!may_pass_noreply(&write, &delete));
        }
    }
}
