//! memcached's writes. An item is an ordinary value, with flags, and with a CAS that is its version unless it was touched.

use std::time::Duration;

use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::{Field, Record, RecordHead};
use serde::{Deserialize, Serialize};

use super::{Decision, Lifetime, RmwInput};
use crate::command::{Found, Reply};

/// With room for spaces around the longest number.
const MOST_NUMBER_BYTES: usize = 32;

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
    Look(Look),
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

/// A read, which may change the item's expiry or marks, and never its CAS.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Look {
    pub touch: Option<Expiry>,
    /// A miss leaves an empty item, which its caller wins.
    pub create: Option<Expiry>,
    /// An item with less time left is there to be won, as a stale one is.
    pub recache_within: Option<Duration>,
    pub may_win: bool,
    pub wants_value: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ItemReply {
    Done(Facts),
    Missing,
    /// It has another CAS.
    Differs,
    NotStored,
    NotANumber,
}

/// All that is told of an item, but its value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Facts {
    pub cas: u64,
    pub flags: u32,
    pub marks: Marks,
    pub length: u64,
    pub ttl: Option<Duration>,
    /// What a count came to.
    pub number: u64,
}

/// How the meta commands choose one caller to compute a value again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marks {
    pub is_stale: bool,
    /// Some caller has won it.
    pub is_claimed: bool,
    /// This one has. It is in the reply alone, and never stored.
    pub is_won: bool,
}

impl Marks {
    pub fn of(record: &Record) -> Self {
        // They follow the four bytes of the caller's flags.
        let bits = record.field(Field::Flags).and_then(|field| field.get(4)).copied().unwrap_or(0);
        Self { is_stale: bits & 1 != 0, is_claimed: bits & 2 != 0, is_won: bits & 4 != 0 }
    }
}

impl Facts {
    pub fn of(found: &Found) -> Self {
        let record = &found.record;
        let flags = record.field(Field::Flags).and_then(<[u8]>::first_chunk).unwrap_or(&[0; 4]);
        Self {
            cas: record
                .field(Field::Cas)
                .and_then(<[u8]>::first_chunk)
                .map_or(found.version, |it| u64::from_le_bytes(*it)),
            flags: u32::from_le_bytes(*flags),
            marks: Marks::of(record),
            length: record.length(),
            ttl: found.fresh_for(),
            number: 0,
        }
    }
}

pub fn head_with_flags(key: &[u8], flags: u32) -> Result<RecordHead, Failure> {
    let mut head = RecordHead::new(key);
    add_flags(&mut head, flags, Marks::default()).map(|()| head)
}

fn add_flags(head: &mut RecordHead, flags: u32, marks: Marks) -> Result<(), Failure> {
    let [a, b, c, d] = flags.to_le_bytes();
    match u8::from(marks.is_stale) | u8::from(marks.is_claimed) << 1 | u8::from(marks.is_won) << 2 {
        0 if flags == 0 => Ok(()),
        0 => head.add(Field::Flags, &[a, b, c, d]),
        marks => head.add(Field::Flags, &[a, b, c, d, marks]),
    }
}

/// Digits alone, after a `+` if any.
pub fn decimal(text: &[u8]) -> Option<u64> {
    let digits = Some(text.strip_prefix(b"+").unwrap_or(text)).filter(|digits| !digits.is_empty())?;
    digits
        .iter()
        .try_fold(0_u64, |sum, digit| sum.checked_mul(10)?.checked_add(char::from(*digit).to_digit(10)?.into()))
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

impl Look {
    pub fn changes(&self, held: Option<&Found>) -> bool {
        match held {
            Some(held) => self.touch.is_some() || self.may_win && self.wins(&Facts::of(held)),
            None => self.create.is_some(),
        }
    }

    fn wins(&self, item: &Facts) -> bool {
        let is_ending = item.ttl.zip(self.recache_within).is_some_and(|(left, within)| left < within);
        self.may_win && !item.marks.is_claimed && (item.marks.is_stale || is_ending)
    }

    fn reply(&self, found: Found) -> Reply {
        if self.wants_value { Reply::Value(found) } else { done(Facts::of(&found)) }
    }

    fn at(&self, input: &RmwInput<'_>, held: &Found) -> Result<Decision, Failure> {
        in_memory(&held.record)?;
        let item = Facts::of(held);
        if !self.changes(Some(held)) {
            return Ok(Decision::Leave(Ok(self.reply(held.clone()))));
        }
        let is_won = self.wins(&item);
        let marks = Marks { is_claimed: item.marks.is_claimed || is_won, ..item.marks };
        let record = marked(&held.record, item.flags, marks, Some(item.cas))?;
        let told = match is_won {
            true => marked(&held.record, item.flags, Marks { is_won, ..marks }, Some(item.cas))?,
            false => record.clone(),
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
            Action::Delete | Action::Invalidate { .. } => Decision::Delete(Reply::Item(ItemReply::Missing)),
            Action::Count(Count { create: None, .. }) => leave(ItemReply::Missing),
            Action::Count(Count { create: Some((number, expiry)), .. }) => {
                store(input, Record::inline(input.given.to_head(), number.to_string().as_bytes()), Some(expiry), number)
            }
            Action::Look(look) => look.at_nothing(input)?,
        })
    }

    fn change(&self, input: &RmwInput<'_>, held: &Found) -> Result<Decision, Failure> {
        let item = Facts::of(held);
        Ok(match self.action {
            Action::Look(look) => look.at(input, held)?,
            Action::Store { when: Presence::Absent, .. } => leave(ItemReply::NotStored),
            Action::Store { takes_older: true, .. } if self.cas.is_some_and(|cas| cas < item.cas) => {
                let flags = Facts::of(&Found { record: input.given.clone(), ..*held }).flags;
                store(input, marked(input.given, flags, Marks { is_stale: true, ..item.marks }, None)?, None, 0)
            }
            _ if self.cas.is_some_and(|cas| cas != item.cas) => leave(ItemReply::Differs),
            Action::Store { expiry, .. } => store(input, input.given.clone(), Some(expiry), 0),
            Action::Join { at_end, .. } => store(input, joined(input, held, at_end)?, None, 0),
            Action::Delete => Decision::Delete(Reply::Deleted),
            Action::Invalidate { touch } => {
                in_memory(&held.record)?;
                let record = marked(&held.record, item.flags, Marks { is_stale: true, ..Marks::default() }, None)?;
                store(input, record, Some(expiry_by_its_meta(held, touch)), 0)
            }
            Action::Count(Count { delta, is_down, touch, .. }) => {
                let text = Some(held.record.value()).filter(|value| value.len() <= MOST_NUMBER_BYTES);
                let Some(before) = text.and_then(|text| decimal(text.trim_ascii())) else {
                    return Ok(leave(ItemReply::NotANumber));
                };
                let number = if is_down { before.saturating_sub(delta) } else { before.wrapping_add(delta) };
                store(input, Record::inline(successor(input, held)?, number.to_string().as_bytes()), touch, number)
            }
        })
    }
}

fn leave(reply: ItemReply) -> Decision {
    Decision::Leave(Ok(Reply::Item(reply)))
}

fn done(facts: Facts) -> Reply {
    Reply::Item(ItemReply::Done(facts))
}

/// With no expiry, it keeps the one that it has.
fn put(record: Record, expiry: Option<Expiry>, reply: Reply) -> Decision {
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
    let facts = Facts { cas: input.version, length: record.length(), ttl, number, ..Facts::default() };
    put(record, expiry, done(facts))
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

fn in_memory(record: &Record) -> Result<&[u8], Failure> {
    let cause = "a value that is kept outside memory cannot be touched, marked or added to; set it anew";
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
    let mut head = head_with_flags(input.given.key(), Facts::of(held).flags)?;
    for field in [Field::ContentType, Field::ContentEncoding, Field::Tags] {
        head.add(field, held.record.field(field).unwrap_or_default())?;
    }
    Ok(head)
}

fn joined(input: &RmwInput<'_>, held: &Found, at_end: bool) -> Result<Record, Failure> {
    let (old, new) = (in_memory(&held.record)?, in_memory(input.given)?);
    let (parts, length) = (if at_end { [old, new] } else { [new, old] }, old.len() + new.len());
    if length > input.most_bytes {
        let most = input.most_bytes;
        let cause =
            format!("the value would grow to {length} bytes, and the most is {most}; raise `maxValueSize` or `memory`");
        return Err(FailureKind::TooLarge.because(cause));
    }
    let (head, fill) = (successor(input, held)?, |bytes: &mut Vec<u8>| parts.iter().for_each(|it| bytes.extend(*it)));
    input.budget.try_build(head, length, fill).ok_or_else(|| input.budget.no_room())
}

#[cfg(test)]
mod tests {
    use peerfill_store::{CacheMeta, Kind, Millis};

    use super::*;
    use crate::rmw::{Bench, Rmw};

    const MINUTE: Duration = Duration::from_secs(60);
    const ADD_ONE: Action = Action::Count(Count { delta: 1, is_down: false, create: None, touch: None });

    fn holding(head: RecordHead) -> Bench {
        Bench { version: 7, entry: Some((Record::inline(head, b"41"), Some(2 * MINUTE))), ..Bench::default() }
    }

    fn run(bench: &mut Bench, action: Action, cas: Option<u64>) -> Option<Facts> {
        match bench.run(Rmw::Item(ItemRmw { action, cas })) {
            Ok(Reply::Item(ItemReply::Done(facts))) => Some(facts),
            _ => None,
        }
    }

    fn touch() -> Action {
        Action::Look(Look { touch: Some(Expiry::In(MINUTE)), ..Look::default() })
    }

    #[test]
    fn a_cas_outlasts_touches_and_not_a_change() {
        let mut bench = holding(RecordHead::new(b"k"));
        assert_eq!([(); 2].map(|()| run(&mut bench, touch(), None).unwrap().cas), [7, 7]);
        assert_eq!(run(&mut bench, ADD_ONE, Some(7)).unwrap().number, 42);
        assert_eq!(run(&mut bench, ADD_ONE, Some(7)), None);
    }

    #[test]
    fn a_loaded_value_stays_the_origins_when_touched_and_not_when_counted() {
        let (mut head, meta) =
            (RecordHead::new(b"k"), CacheMeta { kept_stale: Millis(9000), ..CacheMeta::of(Kind::Loaded, 1) });
        meta.add_to(&mut head).and_then(|()| head.add(Field::ETag, b"\"1\"")).unwrap();
        let mut bench = holding(head);
        assert_eq!(run(&mut bench, touch(), None).unwrap().ttl, Some(MINUTE));
        let (record, end) = bench.entry.clone().unwrap();
        assert_eq!((record.meta(), end), (Some(meta), Some(MINUTE + Duration::from_secs(9))));
        run(&mut bench, ADD_ONE, None);
        assert_eq!(bench.entry.unwrap().0.head(), b"\x01\0\0\0k");
    }

    /// Members of neighbouring releases, and stored data, must agree on these bytes.
    #[test]
    fn the_encodings_never_change() {
        let mut bench = holding(head_with_flags(b"k", 0x0102).unwrap());
        run(&mut bench, Action::Invalidate { touch: None }, None);
        let look = Action::Look(Look { may_win: true, ..Look::default() });
        let facts = run(&mut bench, look, None).unwrap();
        assert_eq!(&bench.entry.unwrap().0.head()[5..], b"\x0a\x05\0\x02\x01\0\0\x03\x0b\x08\0\x08\0\0\0\0\0\0\0");
        assert_eq!(postcard::to_stdvec(&ItemRmw { action: look, cas: Some(9) }).unwrap(), [5, 0, 0, 0, 1, 0, 1, 9]);
        assert_eq!(postcard::to_stdvec(&ItemReply::Done(facts)).unwrap(), [0, 8, 0x82, 2, 1, 1, 1, 2, 1, 120, 0, 0]);
    }
}
