//! A sample of every peer message, and of every variant inside one.
//!
//! Neighbouring fields have different values, so that a change of their order changes the bytes. Keep a released
//! sample's name and values.

use std::time::Duration;

use http::{HeaderMap, HeaderValue};
use peerfill_crds::{Algorithm, Member, RateLimit, Span};
use peerfill_node::command::{
    Awaits, Cause, Condition, EntityTags, Fetched, Found, KeyCommand, Read, Reply, StreamName,
};
use peerfill_node::events::{Bookmark, Event, EventKind, News, Poll};
use peerfill_node::near::{Invalidation, Renewal};
use peerfill_node::peer::{
    Answer, Batch, ClaimExtras, Envelope, KeyName, LockExpiryBounds, MovedEntry, Page, Pass, Progress, Request,
    Response, Stores, TagName,
};
use peerfill_node::ring::{Ack, Hello, Incarnation, Stamp};
use peerfill_node::rmw::item::{Action, Count, Expiry, ItemInfo, ItemReply, ItemRmw, Marks, Presence, Retrieval};
use peerfill_node::rmw::{Allowance, LockAction, LockReply, LockRmw, Rmw, Secret};
use peerfill_node::trace::Trace;
use peerfill_store::disk::{Change, EpochRecord, OwnershipHistory};
use peerfill_store::failure::FailureKind;
use peerfill_store::slots::{Slot, SlotSet};
use peerfill_store::{CacheMeta, Cursor, Field, Heat, Kind, Millis, Proxied, Record, RecordHead, Usage};

const STAMP: Stamp = Stamp { epoch: 7, fingerprint: 9 };
const INCARNATION: Incarnation = Incarnation { started_unix_micros: 300, resets: 2 };
const STORES: Stores = Stores { disk: 4, bucket: 5 };
const CURSOR: Cursor = Cursor { version: 11, hash: 12 };

fn time(seconds: u64) -> Duration {
    Duration::new(seconds, 1)
}

fn slot(index: u64) -> Slot {
    Slot::of(index, 4096)
}

fn slots() -> SlotSet {
    [slot(1), slot(70)].into_iter().collect()
}

fn key() -> KeyName {
    KeyName { group: "g".into(), key: b"k".into() }
}

fn tag() -> TagName {
    TagName { group: "g".into(), tag: b"t".into() }
}

fn record() -> Record {
    Record::inline(RecordHead::new(b"k"), b"v")
}

fn found() -> Found {
    Found { record: record(), version: 13, ttl: Some(time(14)), loaded: true }
}

fn entries() -> Vec<MovedEntry> {
    vec![MovedEntry { group: "g".into(), heat: Heat(2), found: found() }]
}

fn progress() -> Progress {
    Progress { finished: 3, after: CURSOR, loading: vec![slot(200)] }
}

fn page(pass: Pass) -> Page {
    Page { slots: vec![slot(1), slot(200)], after: CURSOR, pass }
}

fn hello() -> Hello {
    Hello {
        incarnation: INCARNATION,
        leaving_from: Some("a:1".into()),
        ip: Some([10, 0, 0, 1].into()),
        stopping: true,
        unix_micros: 400,
    }
}

fn bounds() -> LockExpiryBounds {
    LockExpiryBounds { slots: vec![(slot(200), time(5))], latest_version: 6 }
}

fn headers(name: &'static str, value: &'static str) -> HeaderMap {
    HeaderMap::from_iter([(name.parse().unwrap(), HeaderValue::from_static(value))])
}

fn read(awaits: Awaits) -> Read {
    Read { load: true, awaits, alone: false, proxied: Some(headers("accept", "*/*").into()) }
}

fn many(commands: impl IntoIterator<Item = KeyCommand>) -> Request {
    Request::Many { commands: commands.into_iter().map(|command| (key(), command)).collect(), apply_by: Some(6) }
}

fn rmws(rmws: impl IntoIterator<Item = Rmw>) -> Request {
    many(rmws.into_iter().map(|rmw| KeyCommand::Rmw { record: record(), rmw }))
}

fn commands() -> Request {
    let condition =
        || Condition { if_match: Some(EntityTags::OneOf(vec![b"\"e\"".into()])), if_none_match: Some(EntityTags::Any) };
    many([
        KeyCommand::Get { load: true },
        KeyCommand::Put { record: record(), ttl: Some(time(5)), condition: condition() },
        KeyCommand::Delete { condition: condition() },
        KeyCommand::Read(read(Awaits::Head)),
        KeyCommand::FillLease { ttl: time(6) },
        KeyCommand::Fill { record: record(), ttl: Some(time(7)), condition: condition(), token: 8 },
        KeyCommand::Rmw { record: record(), rmw: Rmw::Count { delta: -9, ttl: Some(time(10)) } },
    ])
}

fn memcached_rmws() -> Request {
    let touch = Some(Expiry::Never);
    let create = Some(Expiry::In(time(3)));
    let actions = [
        Action::Store { when: Presence::Any, expiry: Expiry::Past, takes_older: true },
        Action::Store { when: Presence::Absent, expiry: Expiry::Usual, takes_older: false },
        Action::Store { when: Presence::Present, expiry: Expiry::Never, takes_older: false },
        Action::Join { at_end: true, create },
        Action::Delete,
        Action::Invalidate { touch },
        Action::Count(Count { delta: 4, is_down: true, create: Some((5, Expiry::Usual)), touch }),
        Action::Retrieval(Retrieval {
            touch,
            create,
            recache_within: Some(time(6)),
            may_win: true,
            wants_value: false,
        }),
    ];
    rmws(actions.map(|action| Rmw::Item(ItemRmw { action, cas: Some(7) })))
}

fn requests() -> Vec<(&'static str, Request)> {
    let lock = |action| Rmw::Lock(LockRmw { name: [1; 16], secret: Secret([2; 16]), action });
    let limit =
        |it| Rmw::Limit(RateLimit { limit: 3, window: Span(Duration::from_secs(4)), algorithm: Some(it) }.into());
    let poll = Poll {
        group: "g".into(),
        glob: b"*".into(),
        from: Some(Bookmark { log: 2, next: 3 }),
        subscribed_ago: time(4),
    };
    vec![
        ("hello", Request::Hello(hello())),
        (
            "run",
            Request::Run {
                key: key(),
                command: KeyCommand::Put { record: record(), ttl: None, condition: Condition::default() },
                apply_by: Some(6),
            },
        ),
        ("stand in", Request::FallbackGet { key: key(), load: true }),
        ("usage", Request::Usage { group: "g".into() }),
        ("claim", Request::Claim),
        ("pass over", Request::VoteOut { name: "c".into() }),
        ("fetch", Request::Fetch { key: key(), await_load: true }),
        ("pull", Request::Pull(page(Pass::Hot))),
        ("release", Request::Release(slots())),
        ("copy", Request::Copy(page(Pass::All))),
        ("changed", Request::Changed { key: key(), version: 4, keep: true }),
        ("borrow", Request::GetNear { key: key(), load: true, session: 4 }),
        ("renew", Request::Renew { session: Some(4), confirmed: 5 }),
        ("mirror", Request::Mirror { session: 4 }),
        ("return", Request::Return { session: 4 }),
        ("read", Request::Read { key: key(), read: read(Awaits::Length), session: Some(4) }),
        ("read instead", Request::FallbackRead { key: key(), read: read(Awaits::Whole) }),
        ("piece", Request::Piece { stream: 4, offset: 5, most: 6 }),
        ("end stream", Request::EndStream { stream: 4 }),
        ("purge", Request::Purge(tag())),
        ("scrub", Request::PurgeHeld { tag: tag(), before: 4 }),
        ("upload", Request::Upload { key: key(), stream: Some(4), is_last: false, bytes: record() }),
        ("pull changes", Request::PullChanges { page: page(Pass::Cold), known: vec![4, 5] }),
        ("chronicle", Request::OwnershipHistory),
        ("journal", Request::Journal { epoch: 4, slots: slots(), after: Some(Change::Key(5)) }),
        ("flush", Request::Flush { group: "g".into() }),
        ("scrub group", Request::FlushHeld { group: "g".into(), before: 4 }),
        ("many, with each command", commands()),
        (
            "many, with each edit of a lock",
            rmws([LockAction::Acquire(time(3)), LockAction::Extend(time(4)), LockAction::Release].map(lock)),
        ),
        ("many, with each kind of limit", rmws([Algorithm::TokenBucket, Algorithm::SlidingWindow].map(limit))),
        ("many, with each of memcached's edits", memcached_rmws()),
        ("horizons", Request::LockExpiryBounds(bounds())),
        ("events", Request::Events(poll)),
        ("report", Request::Report),
        ("has room", Request::HasRoom { key: key(), length: 300 }),
        ("fetch unfinished", Request::FetchUnfinished { key: key() }),
    ]
}

pub(crate) fn envelopes() -> Vec<(&'static str, Envelope)> {
    let plain = |request| {
        let from = "a".into();
        let to = "b".into();
        Envelope {
            cluster: None,
            from,
            to,
            stamp: STAMP,
            membership: None,
            request,
            revision: 2,
            incarnation: None,
            stores: None,
            trace: None,
        }
    };
    let mut trace = headers("traceparent", "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01");
    trace.extend(headers("tracestate", "k=v"));
    let cluster = Some("shop/catalog".into());
    let membership = Some("{}".into());
    let full = Envelope {
        cluster,
        membership,
        incarnation: Some(INCARNATION),
        stores: Some(STORES),
        trace: Trace::of(&trace),
        ..plain(Request::Claim)
    };
    requests().into_iter().map(|(name, request)| (name, plain(request))).chain([("with every field", full)]).collect()
}

fn replies(replies: impl IntoIterator<Item = Reply>) -> Response {
    Response::Outcomes(replies.into_iter().map(|reply| Some(Ok(reply))).chain([None]).collect())
}

fn each_reply() -> Response {
    replies([
        Reply::Value(found()),
        Reply::Absent,
        Reply::Written { version: 3 },
        Reply::Deleted,
        Reply::Leased { token: 4 },
        Reply::Busy,
        Reply::Counted(-5),
        Reply::Lock(LockReply::Granted { fencing_token: 6 }),
        Reply::Lock(LockReply::Released),
        Reply::Lock(LockReply::Refused),
        Reply::Allowance(Allowance { remaining: 7, whole_in: time(8), retry_in: Some(time(9)) }),
    ])
}

fn loads() -> Response {
    replies([Cause::Cold, Cause::Variant, Cause::Stale, Cause::Request].map(|cause| {
        let stream = Some(StreamName { sender: None, id: 3, length: Some(4) });
        Reply::Fetched(Fetched {
            found: found(),
            cause,
            origin_status: Some(200),
            collapsed: true,
            stored: false,
            stream,
        })
    }))
}

fn memcached_replies() -> Response {
    let done = |is_stale, is_claimed| {
        let marks = Marks { is_stale, is_claimed, is_won: false };
        ItemReply::Done(ItemInfo { cas: 2, flags: 3, marks, length: 4, ttl: Some(time(5)), number: 6 })
    };
    use ItemReply::*;
    replies([done(true, false), done(false, true), Missing, Differs, NotStored, NotANumber].map(Reply::Item))
}

fn failures() -> Response {
    use FailureKind::*;
    let kinds = [
        BadInput,
        KeyTooLong,
        TooLarge,
        PreconditionFailed,
        OriginFailed,
        OriginTimedOut,
        Unavailable,
        OutcomeUnknown,
        Full,
        Internal,
        FillLeaseLost,
        Conflict,
    ];
    Response::Outcomes(kinds.map(|kind| Some(Err(kind.because("m")))).into())
}

fn value_with(head: RecordHead) -> Reply {
    Reply::Value(Found { record: Record::inline(head, b"v"), ..found() })
}

fn each_field() -> Response {
    use Field::*;
    let mut head = RecordHead::new(b"k");
    let fields = [ContentType, ETag, LastModified, Tags, ContentEncoding, Headers, Selector, Stream, Flags, Cas];
    fields.into_iter().for_each(|field| head.add(field, b"f").unwrap());
    replies([value_with(head)])
}

fn each_kind_of_entry() -> Response {
    let proxied =
        Kind::Proxied(Proxied { status: 200, born_unix: Millis(6), must_revalidate: true, is_unshared: false });
    replies([Kind::Loaded, Kind::Absent, Kind::Unshared, Kind::FillLease, proxied, Kind::Variants].map(|kind| {
        let mut head = RecordHead::new(b"k");
        let meta =
            CacheMeta { kind, source: 2, kept_stale: Millis(3), while_revalidating: Millis(4), if_error: Millis(5) };
        meta.add_to(&mut head).unwrap();
        value_with(head)
    }))
}

fn ownership_history() -> OwnershipHistory {
    let epochs =
        vec![EpochRecord { epoch: 5, previous: Some(4), members: [("a".into(), vec![6])].into(), is_journaled: true }];
    OwnershipHistory {
        cluster: Some("c".into()),
        name: "a".into(),
        disk: 2,
        since: Some(3),
        epochs,
        marks: [(7, slots())].into(),
    }
}

fn responses() -> Vec<(&'static str, Response)> {
    let leavers = vec![(&Member { ip: Some(std::net::Ipv6Addr::LOCALHOST.into()), ..Member::new("c", "c:1") }).into()];
    let invalidations = vec![Invalidation::Key { group: "g".into(), key: b"k".into() }, Invalidation::Slots(slots())];
    let kinds = [EventKind::Set, EventKind::Delete, EventKind::Expire, EventKind::Evict];
    let events = kinds.map(|kind| Event { kind, key: b"k".into() }).into();
    let batch = || Batch { entries: entries(), progress: progress() };
    vec![
        ("unsupported", Response::Unsupported),
        ("stranger", Response::Stranger),
        ("need list", Response::NeedMembership),
        ("conflict", Response::Conflict),
        ("moved", Response::Moved),
        ("not now", Response::NotNow),
        ("done", Response::Done),
        ("nothing", Response::Nothing),
        ("ack", Response::Ack(Ack { hello: hello(), voted_out: Some(time(2)), unrevoked_gone_in: time(3) })),
        ("outcome", Response::Outcome(Ok(Reply::Value(found())))),
        ("usage", Response::Usage(Usage { keys: 2, bytes: 3 })),
        ("holdings", Response::Holdings { slots: slots(), leavers, latest_version: 2, unrevoked_gone_in: time(3) }),
        ("batch", Response::Batch(batch())),
        ("progress", Response::Progress(progress())),
        ("lent", Response::Granted { invalidation_count: 2, found: found() }),
        ("renewal", Response::Renewal(Renewal { session: 2, after: 3, invalidations, lease: time(4) })),
        ("mirrored", Response::Mirrored { invalidation_count: 2, entries: entries() }),
        ("piece", Response::Piece { bytes: record() }),
        ("lagged", Response::Lagged),
        ("uploaded", Response::Uploaded { stream: 2 }),
        ("changes", Response::Changes { batch: batch(), same: vec![(2, 3)] }),
        ("chronicle", Response::OwnershipHistory(Box::new(ownership_history()))),
        ("journal", Response::Journal(vec![Change::Tag(2), Change::Key(3)])),
        ("outcomes, with each reply", each_reply()),
        ("outcomes, with each cause of a load", loads()),
        ("outcomes, with each of memcached's replies", memcached_replies()),
        ("outcomes, with each failure", failures()),
        ("outcomes, with each field of a record", each_field()),
        ("outcomes, with each kind of entry", each_kind_of_entry()),
        ("news", Response::News(News { next: Bookmark { log: 2, next: 3 }, lost: 4, events, is_leaving: true })),
        ("report", Response::Report("{}".into())),
    ]
}

pub(crate) fn answers() -> Vec<(&'static str, Answer)> {
    let plain = |response| Answer { stamp: STAMP, membership: None, response, stores: None, claim_extras: None };
    let claim_extras = Some(Box::new(ClaimExtras { locks: bounds(), has_subscribers: true }));
    let full = Answer { membership: Some("{}".into()), stores: Some(STORES), claim_extras, ..plain(Response::Done) };
    responses()
        .into_iter()
        .map(|(name, response)| (name, plain(response)))
        .chain([("with every field", full)])
        .collect()
}
