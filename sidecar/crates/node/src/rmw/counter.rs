//! A counter is a value in decimal text, so it is read, deleted, moved and evicted like any other.

use std::time::Duration;

use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::{Field, Record};

use super::decision::{Decision, Lifetime, RmwInput};
use super::info::{ItemInfo, head_with_flags};
use super::number::number_text;
use super::reply::RmwReply;

pub(super) fn add(input: &RmwInput<'_>, delta: i64, ttl: Option<Duration>) -> Result<Decision, Failure> {
    let held = input.held.map(|held| &held.record);
    let before = held.map_or(Ok(0), number_in)?;
    let value = before.checked_add(delta).ok_or_else(|| {
        FailureKind::Conflict.because(format!(
            "{before} and {delta} add up to a number outside the signed 64-bit range, so nothing was changed; delete \
             the counter to start again"
        ))
    })?;
    let mut head = head_with_flags(input.given.key(), input.held.map_or(0, |held| ItemInfo::of(held).flags))?;
    head.add(Field::ContentType, b"text/plain")?;
    head.add(Field::Tags, held.and_then(|held| held.field(Field::Tags)).unwrap_or_default())?;
    Ok(Decision::Put {
        record: Record::inline(head, value.to_string().as_bytes()),
        lifetime: if held.is_some() { Lifetime::Kept } else { Lifetime::Given(ttl) },
        reply: RmwReply::Counted(value),
    })
}

fn number_in(record: &Record) -> Result<i64, Failure> {
    number_text(record).and_then(|text| str::from_utf8(text).ok()?.parse().ok()).ok_or_else(|| {
        FailureKind::Conflict.because("the key's value is not a signed 64-bit integer; delete it, or use another key")
    })
}
