//! Answers for a node at revision 0. It takes every entry for a fresh value, and knows nothing of streams.

use super::Node;
use crate::command::{Fetched, Found, Outcome, Reply};
use crate::peer::{MovedEntry, Response};
use crate::store::{Field, Kind, Millis, Terms};

/// What it may store of an entry: the fresh part of a plain value's life.
fn storable(found: Found) -> Option<Found> {
    let Some(terms) = found.record.terms() else { return Some(found) };
    let mut head = found.record.head_without(Field::Terms);
    Terms { kept_stale: Millis(0), ..terms }.add_to(&mut head).ok()?;
    let is_storable = terms.kind == Kind::Loaded && found.stale_for().is_none();
    is_storable.then(|| Found { record: found.record.with_head(head), ttl: found.fresh_for(), ..found })
}

fn keep_storable(entries: &mut Vec<MovedEntry>) {
    let keep = |moved: MovedEntry| Some(MovedEntry { found: storable(moved.found)?, ..moved });
    *entries = std::mem::take(entries).into_iter().filter_map(keep).collect();
}

impl Node {
    /// `is_fetch` is for an answer whose value is to be stored, and not given to a caller.
    pub(super) fn for_revision_zero(&self, caller: &str, is_fetch: bool, mut response: Response) -> Response {
        match response {
            Response::Outcome(Ok(Reply::Value(found))) if is_fetch => match storable(found.clone()) {
                Some(found) => return Response::Outcome(Ok(Reply::Value(found))),
                None if !found.loaded => return Response::Nothing,
                None => return Response::Outcome(self.given(caller, Reply::Value(found))),
            },
            Response::Outcome(Ok(reply)) => return Response::Outcome(self.given(caller, reply)),
            Response::Lent { recall_count, found } => match storable(found.clone()) {
                Some(found) => return Response::Lent { recall_count, found },
                None => return Response::Outcome(self.given(caller, Reply::Value(found))),
            },
            Response::Batch(ref mut batch) => keep_storable(&mut batch.entries),
            Response::Mirrored { ref mut entries, .. } => keep_storable(entries),
            _ => {}
        }
        response
    }

    fn given(&self, caller: &str, reply: Reply) -> Outcome {
        Ok(match reply {
            Reply::Fetched(Fetched { stream: Some(stream), .. }) => {
                self.streams.end(stream.id, Some(caller));
                Reply::Oversized
            }
            Reply::Value(found) | Reply::Fetched(Fetched { found, .. }) => match found.record.is_absence() {
                true => Reply::Absent,
                false => Reply::Value(Found { ttl: found.fresh_for(), ..found }),
            },
            other => other,
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn only_the_fresh_life_of_a_plain_value_is_given_to_store() {
        let left = |kind, seconds| {
            let record = Terms { kept_stale: Millis(4000), ..Terms::of(kind, 1) }.marker(b"k").unwrap();
            let found = storable(Found { record, version: 1, ttl: Some(Duration::from_secs(seconds)), loaded: false })?;
            assert_eq!(found.ttl, found.fresh_for());
            found.ttl.map(|ttl| ttl.as_secs())
        };
        assert_eq!([left(Kind::Loaded, 9), left(Kind::Loaded, 4)], [Some(5), None]);
        assert_eq!([Kind::Absent, Kind::Lease, Kind::Unshared, Kind::Variants].map(|kind| left(kind, 9)), [None; 4]);
    }
}
