//! memcached's writes. An item is an ordinary value, with flags, and with a CAS that is its version unless it was
//! touched.

use std::time::Duration;

use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::{Field, Record, RecordHead};
use serde::{Deserialize, Serialize};

use super::decision::{Decision, Lifetime, RmwInput};
use super::info::add_flags;
pub use super::info::{ItemInfo, Marks, head_with_flags};
pub use super::number::decimal;
use super::number::number_text;
pub use super::reply::ItemReply;
use super::reply::RmwReply;
use crate::found::Found;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ItemRmw {
    pub action: Action,
    /// The one that the item must have.
    pub cas: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    Store {
        when: Presence,
        expiry: Expiry,
        /// A value that comes with an older CAS is stored too, marked as stale.
        takes_older: bool,
    },
    Join {
        at_end: bool,
        create: Option<Expiry>,
    },
    Delete,
    /// Marks it as stale, and gives it a new CAS.
    Invalidate {
        touch: Option<Expiry>,
    },
    Count(Count),
    Retrieval(Retrieval),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Presence {
    Any,
    Absent,
    Present,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiry {
    /// The group's.
    Usual,
    Never,
    /// Zero has expired already. That is unlike a `ttl` in the app API, where zero is for ever.
    In(Duration),
    Past,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Count {
    pub delta: u64,
    pub is_down: bool,
    /// What a missing counter starts as.
    pub create: Option<(u64, Expiry)>,
    pub touch: Option<Expiry>,
}

/// `get`, `gat`, `touch` and `mg`: a read, which may change the item's expiry or marks, and never its CAS.
///
/// To *win* an item is memcached's word for being the one caller that is told to compute it again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retrieval {
    pub touch: Option<Expiry>,
    /// A miss leaves an empty item, which its caller wins.
    pub create: Option<Expiry>,
    /// An item with less time left is there to be won, as a stale one is.
    pub recache_within: Option<Duration>,
    pub may_win: bool,
    pub wants_value: bool,
}

impl Expiry {
    fn left(self) -> Option<Duration> {
        match self {
            Self::Usual | Self::Never => None,
            Self::In(left) => Some(left),
            Self::Past => Some(Duration::ZERO),
        }
    }
}

impl Retrieval {
    pub fn changes(&self, held: Option<&Found>) -> bool {
        match held {
            Some(held) => self.touch.is_some() || self.wins(held),
            None => self.create.is_some(),
        }
    }

    fn wins(&self, held: &Found) -> bool {
        if !self.may_win {
            return false;
        }
        let item = ItemInfo::of(held);
        let is_ending = item.ttl.zip(self.recache_within).is_some_and(|(left, within)| left < within);
        !item.marks.is_claimed && (item.marks.is_stale || is_ending)
    }

    fn reply(&self, found: Found) -> RmwReply {
        if self.wants_value { RmwReply::Value(found) } else { done(ItemInfo::of(&found)) }
    }

    fn at(&self, input: &RmwInput<'_>, held: &Found) -> Result<Decision, Failure> {
        in_memory(&held.record)?;
        let item = ItemInfo::of(held);
        if !self.changes(Some(held)) {
            return Ok(Decision::Leave(Ok(self.reply(held.clone()))));
        }
        let is_won = self.wins(held);
        let marks = Marks { is_claimed: item.marks.is_claimed || is_won, ..item.marks };
        let record = marked(&touched(&held.record, self.touch), item.flags, marks, Some(item.cas))?;
        let told = if is_won {
            marked(&record, item.flags, Marks { is_won, ..marks }, Some(item.cas))?
        } else {
            record.clone()
        };
        let expiry = expiry_by_its_meta(held, self.touch);
        let told = Found { record: told, version: input.version, ttl: expiry.left(), loaded: false };
        Ok(put(record, Some(expiry), self.reply(told)))
    }

    fn at_nothing(&self, input: &RmwInput<'_>) -> Result<Decision, Failure> {
        let Some(expiry) = self.create else { return Ok(leave(ItemReply::Missing)) };
        let empty = |is_won| marked(input.given, 0, Marks { is_stale: false, is_claimed: true, is_won }, None);
        let told = Found { record: empty(true)?, version: input.version, ttl: expiry.left(), loaded: false };
        Ok(put(empty(false)?, Some(expiry), self.reply(told)))
    }
}

impl ItemRmw {
    pub(super) fn decide(&self, input: &RmwInput<'_>) -> Result<Decision, Failure> {
        match input.held {
            Some(held) => self.change(input, held),
            None => self.create(input),
        }
    }

    fn create(&self, input: &RmwInput<'_>) -> Result<Decision, Failure> {
        Ok(match self.action {
            Action::Store { when: Presence::Any | Presence::Present, .. } if self.cas.is_some() => {
                leave(ItemReply::Missing)
            }
            Action::Store { when: Presence::Present, .. } | Action::Join { create: None, .. } => {
                leave(ItemReply::NotStored)
            }
            Action::Store { expiry, .. } | Action::Join { create: Some(expiry), .. } => {
                store(input, input.given.clone(), Some(expiry), 0)
            }
            // A load may be running, or a stale value be kept, and neither is to outlast this.
            Action::Delete | Action::Invalidate { .. } => Decision::Delete(RmwReply::Item(ItemReply::Missing)),
            Action::Count(Count { create: None, .. }) => leave(ItemReply::Missing),
            Action::Count(Count { create: Some((number, expiry)), .. }) => {
                store(input, Record::inline(input.given.to_head(), number.to_string().as_bytes()), Some(expiry), number)
            }
            Action::Retrieval(retrieval) => retrieval.at_nothing(input)?,
        })
    }

    fn change(&self, input: &RmwInput<'_>, held: &Found) -> Result<Decision, Failure> {
        let item = ItemInfo::of(held);
        Ok(match self.action {
            Action::Retrieval(retrieval) => retrieval.at(input, held)?,
            Action::Store { when: Presence::Absent, .. } => leave(ItemReply::NotStored),
            Action::Store { takes_older: true, .. } if self.cas.is_some_and(|cas| cas < item.cas) => {
                let flags = ItemInfo::of(&Found { record: input.given.clone(), ..*held }).flags;
                store(input, marked(input.given, flags, Marks { is_stale: true, ..item.marks }, None)?, None, 0)
            }
            _ if self.cas.is_some_and(|cas| cas != item.cas) => leave(ItemReply::Differs),
            Action::Store { expiry, .. } => store(input, input.given.clone(), Some(expiry), 0),
            Action::Join { at_end, .. } => store(input, joined(input, held, at_end)?, None, 0),
            Action::Delete => Decision::Delete(RmwReply::Deleted),
            Action::Invalidate { touch } => {
                in_memory(&held.record)?;
                let marks = Marks { is_stale: true, ..Marks::default() };
                let record = marked(&touched(&held.record, touch), item.flags, marks, None)?;
                store(input, record, Some(expiry_by_its_meta(held, touch)), 0)
            }
            Action::Count(Count { delta, is_down, touch, .. }) => {
                let Some(before) = number_text(&held.record).and_then(decimal) else {
                    return Ok(leave(ItemReply::NotANumber));
                };
                let number = if is_down { before.saturating_sub(delta) } else { before.wrapping_add(delta) };
                store(input, Record::inline(successor(input, held)?, number.to_string().as_bytes()), touch, number)
            }
        })
    }
}

fn leave(reply: ItemReply) -> Decision {
    Decision::Leave(Ok(RmwReply::Item(reply)))
}

fn done(info: ItemInfo) -> RmwReply {
    RmwReply::Item(ItemReply::Done(info))
}

/// With no expiry, it keeps the one that it has.
fn put(record: Record, expiry: Option<Expiry>, reply: RmwReply) -> Decision {
    let lifetime = match expiry {
        None => Lifetime::Kept,
        Some(Expiry::Usual) => Lifetime::Given(None),
        Some(Expiry::Never) => Lifetime::Given(Some(Duration::ZERO)),
        Some(Expiry::Past | Expiry::In(Duration::ZERO)) => return Decision::Delete(reply),
        Some(Expiry::In(left)) => Lifetime::Given(Some(left)),
    };
    Decision::Put { record, lifetime, reply }
}

fn store(input: &RmwInput<'_>, record: Record, expiry: Option<Expiry>, number: u64) -> Decision {
    let ttl = expiry.map_or_else(|| input.held.and_then(Found::fresh_for), Expiry::left);
    let info = ItemInfo { cas: input.version, length: record.length(), ttl, number, ..ItemInfo::default() };
    put(record, expiry, done(info))
}

/// A loaded value stays one, so its entry outlasts its freshness by the time that it is kept stale.
fn expiry_by_its_meta(held: &Found, touch: Option<Expiry>) -> Expiry {
    let kept_stale = held.record.meta().unwrap_or_default().kept_stale.duration();
    match touch {
        Some(Expiry::In(left)) => Expiry::In(left.saturating_add(kept_stale)),
        Some(expiry) => expiry,
        None => held.ttl.map_or(Expiry::Never, Expiry::In),
    }
}

/// After a touch its lifetime is the caller's, and no longer follows the group's `ttl`.
fn touched(record: &Record, touch: Option<Expiry>) -> Record {
    match touch.and(record.field(Field::GroupTime)) {
        Some(_) => record.with_head(record.head_without(Field::GroupTime)),
        None => record.clone(),
    }
}

fn in_memory(record: &Record) -> Result<&[u8], Failure> {
    let cause = "a value that is too large for memory cannot be touched, marked as stale, appended to or prepended to; \
                 set the whole value again";
    record.streamed().map_or(Ok(record.value()), |_| Err(FailureKind::TooLarge.because(cause)))
}

/// The same value, and all else that describes it.
fn marked(record: &Record, flags: u32, marks: Marks, cas: Option<u64>) -> Result<Record, Failure> {
    let mut head = Record::inline(record.head_without(Field::Cas), &[]).head_without(Field::Flags);
    add_flags(&mut head, flags, marks)?;
    cas.map_or(Ok(()), |cas| head.add(Field::Cas, &cas.to_le_bytes()))?;
    Ok(record.with_head(head))
}

/// For a value that is made from the held one. It is the app's own, even if that one was the origin's.
fn successor(input: &RmwInput<'_>, held: &Found) -> Result<RecordHead, Failure> {
    let mut head = head_with_flags(input.given.key(), ItemInfo::of(held).flags)?;
    for field in [Field::ContentType, Field::ContentEncoding, Field::Tags] {
        head.add(field, held.record.field(field).unwrap_or_default())?;
    }
    Ok(head)
}

fn joined(input: &RmwInput<'_>, held: &Found, at_end: bool) -> Result<Record, Failure> {
    let old = in_memory(&held.record)?;
    let new = in_memory(input.given)?;
    let parts = if at_end { [old, new] } else { [new, old] };
    let length = old.len() + new.len();
    if length > input.most_bytes {
        let most = input.most_bytes;
        let cause = format!(
            "the value would grow to {length} bytes, but the maximum is {most}; raise `maxValueSize` or `memory`"
        );
        return Err(FailureKind::TooLarge.because(cause));
    }
    let head = successor(input, held)?;
    let fill = |bytes: &mut Vec<u8>| parts.iter().for_each(|it| bytes.extend(*it));
    input.budget.try_build(head, length, fill).ok_or_else(|| input.budget.no_room())
}

#[cfg(test)]
mod tests {
    use peerfill_store::{CacheMeta, GroupTime, Kind, Millis};

    use super::*;
    use crate::rmw::Rmw;
    use crate::rmw::one_key::OneKey;

    const MINUTE: Duration = Duration::from_secs(60);
    const ADD_ONE: Action = Action::Count(Count { delta: 1, is_down: false, create: None, touch: None });

    fn holding(head: RecordHead) -> OneKey {
        OneKey { version: 7, entry: Some((Record::inline(head, b"41"), Some(2 * MINUTE))), ..OneKey::default() }
    }

    fn run(one_key: &mut OneKey, action: Action, cas: Option<u64>) -> Option<ItemInfo> {
        match one_key.run(Rmw::Item(ItemRmw { action, cas })) {
            Ok(RmwReply::Item(ItemReply::Done(info))) => Some(info),
            _ => None,
        }
    }

    fn touch() -> Action {
        Action::Retrieval(Retrieval { touch: Some(Expiry::In(MINUTE)), ..Retrieval::default() })
    }

    #[test]
    fn a_cas_outlasts_touches_and_not_a_change() {
        let mut one_key = holding(RecordHead::new(b"k"));
        assert_eq!([(); 2].map(|()| run(&mut one_key, touch(), None).unwrap().cas), [7, 7]);
        assert_eq!(run(&mut one_key, ADD_ONE, Some(7)).unwrap().number, 42);
        assert_eq!(run(&mut one_key, ADD_ONE, Some(7)), None);
    }

    #[test]
    fn a_loaded_value_stays_the_origins_when_touched_and_not_when_counted() {
        let mut head = RecordHead::new(b"k");
        let meta = CacheMeta { kept_stale: Millis(9000), ..CacheMeta::of(Kind::Loaded, 1) };
        meta.add_to(&mut head).and_then(|()| head.add(Field::ETag, b"\"1\"")).unwrap();
        let mut one_key = holding(head);
        assert_eq!(run(&mut one_key, touch(), None).unwrap().ttl, Some(MINUTE));
        let (record, end) = one_key.entry.clone().unwrap();
        assert_eq!((record.meta(), end), (Some(meta), Some(MINUTE + Duration::from_secs(9))));
        run(&mut one_key, ADD_ONE, None);
        assert_eq!(one_key.entry.unwrap().0.head(), b"\x01\0\0\0k");
    }

    #[test]
    fn a_loaded_value_follows_the_groups_ttl_until_it_is_given_a_time() {
        let invalidate = |touch| Action::Invalidate { touch };
        for (action, follows) in [(touch(), false), (invalidate(Some(Expiry::Never)), false), (invalidate(None), true)]
        {
            let mut head = RecordHead::new(b"k");
            GroupTime { loaded_unix: Millis(1), ttl: Millis(2) }.add_to(&mut head).unwrap();
            let mut one_key = holding(head);
            run(&mut one_key, action, None);
            assert_eq!(one_key.entry.unwrap().0.group_time().is_some(), follows, "{action:?}");
        }
    }

    /// Members of neighbouring releases, and stored data, must agree on these bytes.
    #[test]
    fn the_encodings_never_change() {
        let mut one_key = holding(head_with_flags(b"k", 0x0102).unwrap());
        run(&mut one_key, Action::Invalidate { touch: None }, None);
        let retrieval = Action::Retrieval(Retrieval { may_win: true, ..Retrieval::default() });
        let info = run(&mut one_key, retrieval, None).unwrap();
        assert_eq!(&one_key.entry.unwrap().0.head()[5..], b"\x0a\x05\0\x02\x01\0\0\x03\x0b\x08\0\x08\0\0\0\0\0\0\0");
        assert_eq!(
            postcard::to_stdvec(&ItemRmw { action: retrieval, cas: Some(9) }).unwrap(),
            [5, 0, 0, 0, 1, 0, 1, 9]
        );
        assert_eq!(postcard::to_stdvec(&ItemReply::Done(info)).unwrap(), [0, 8, 0x82, 2, 1, 1, 1, 2, 1, 120, 0, 0]);
    }
}
