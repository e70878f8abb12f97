//! Reading a reply's body into its flight's buffer, from which the waiters may stream it meanwhile.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use peerfill_store::failure::Failure;
use peerfill_store::{Filler, Record, Room};
use tokio::time::{Instant, sleep_until};

use crate::caching::Keep;
use crate::flight::{Body, Flight, Head, Stage};
use crate::origin::Loaded;

/// A body is held back from its callers for this long, or until this much of it has come.
const HOLD: Duration = Duration::from_millis(50);
const HELD_BYTES: u64 = 256 << 10;

/// Returns the value, unless it is too large to keep.
pub(super) async fn read_body(
    flight: &Flight,
    head: &Arc<Head>,
    mut loaded: Loaded,
    room: Room,
) -> Result<Option<Record>, Failure> {
    let mut filler = Filler::new(flight.buffer.clone(), loaded.length, room).await?;
    let held_until = Instant::now() + HOLD;
    let mut shown = None;
    let mut tell_waiters = |filler: &Filler| {
        let body = body_so_far(flight, filler, held_until);
        let kind = std::mem::discriminant(&body);
        if shown.replace(kind) != Some(kind) {
            flight.advance(Stage::Answered(head.clone(), body));
        }
    };
    while !filler.is_abandoned(head.described.keep == Keep::Entry) {
        let is_held = Instant::now() < held_until;
        tell_waiters(&filler);
        let chunk = tokio::select! {
            biased;
            chunk = loaded.body.next() => chunk,
            () = sleep_until(held_until), if is_held => continue,
            () = filler.reader_moved() => continue,
        };
        let Some(chunk) = chunk.transpose()? else {
            return Ok(filler.finish(head.described.record.to_head()).await);
        };
        filler.make_room(filler.filled() as usize + chunk.len()).await?;
        tell_waiters(&filler);
        filler.append(&chunk).await;
    }
    Ok(None)
}

fn body_so_far(flight: &Flight, filler: &Filler, held_until: Instant) -> Body {
    // Callers that have begun an answer could not fall back on the stale value.
    let is_held = flight.miss.is_fallback || filler.filled() < HELD_BYTES && Instant::now() < held_until;
    if !filler.is_kept() {
        Body::Outgrown
    } else if filler.waits_for_readers() {
        Body::Passing
    } else if is_held {
        Body::Held
    } else {
        Body::Streaming
    }
}
