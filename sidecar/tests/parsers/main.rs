//! Each parser's properties, on sound inputs that a seeded generator has damaged. `make fuzz` searches further.

mod properties;

use std::panic::catch_unwind;
use std::time::Duration;

use peerfill::front::memcached::protocol::Request as Memcached;
use peerfill_node::command::{Found, KeyCommand, Reply};
use peerfill_node::peer::{Answer, Envelope, KeyName, Request, Response};
use peerfill_node::ring::Stamp;
use peerfill_node::rmw::Rmw;
use peerfill_node::rmw::item::{Action, ItemRmw, head_with_flags};
use peerfill_store::disk::frame::{Event, Summary, encode};
use peerfill_store::{CacheMeta, Field, Kind, Record};
use properties::{disk, glob, memcached, peer, record, units};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

const RUNS: usize = 10_000;

fn damaged(samples: &[&[u8]], random: &mut StdRng) -> Vec<u8> {
    let mut bytes = samples.choose(random).unwrap().to_vec();
    for _ in 0..random.random_range(1..4) {
        let at = random.random_range(0..=bytes.len());
        let other = samples.choose(random).unwrap();
        let one = at..bytes.len().min(at + 1);
        let run = at..bytes.len().min(at + random.random_range(0..9));
        let (place, new) = match random.random_range(0..200) {
            0 => (at..at, vec![*other.choose(random).unwrap(); random.random_range(1000..5000)]),
            1..60 => (one, vec![random.random()]),
            60..120 => (one, vec![*other.choose(random).unwrap()]),
            120..150 => (run, Vec::new()),
            150..175 => (run, other[random.random_range(0..other.len())..].to_vec()),
            _ => (bytes.len()..bytes.len(), other.to_vec()),
        };
        bytes.splice(place, new);
    }
    bytes
}

fn holds(property: fn(&[u8]) -> bool, samples: &[impl AsRef<[u8]>]) {
    let samples = samples.iter().map(AsRef::as_ref).collect::<Vec<_>>();
    let mut random = StdRng::seed_from_u64(1);
    let check = |bytes: &[u8]| {
        catch_unwind(|| property(bytes)).unwrap_or_else(|_| panic!("it fails for b\"{}\"", bytes.escape_ascii()))
    };
    samples.iter().for_each(|sample| assert!(check(sample), "{} is refused", sample.escape_ascii()));
    let accepted = (0..RUNS).filter(|_| check(&damaged(&samples, &mut random))).count();
    assert!((RUNS / 50..RUNS - RUNS / 50).contains(&accepted), "{accepted} were accepted, so little was tried");
}

#[test]
fn memcached_text() {
    let samples = [
        "get a bb  ccc\r\nversion\r\n",
        "gats 1800000100 a b\n",
        "set a 1 0 5 noreply\r\nget a\r\nflush_all 5\r\n",
        "cas a 4294967295 -1 0 18446744073709551615\r\n\r\n",
        "incr a 1\r\nstats settings\r\nverbosity 1\r\n",
        "touch a 10 noreply\r\ndelete a 0\r\nquit\r\n",
    ];
    holds(memcached::check, &samples);
}

#[test]
fn memcached_meta() {
    let samples = [
        "mg a c f k Oabc s t v N30 R5 T9 q\r\nmn\r\n",
        "mg DQpFTkQNCg== b k v\r\n",
        "ms a 4 c C7 F1 I MA T-1\r\nmn\r\n\r\n",
        "md a I T30 k\r\n",
        "ma a N0 J5 D2 M- v t\r\n",
    ];
    holds(memcached::check, &samples);
}

#[test]
fn memcached_binary() {
    let packet = |opcode: u8, extras: u8, value: &[u8]| {
        let header = [0x80, opcode, 0, 1, extras, 0, 0, 0, 0, 0, 0, extras + 1 + value.len() as u8];
        [&header[..], &[1; 12], &vec![2; extras.into()], b"k", value].concat()
    };
    let samples = [(0x00, 0, ""), (0x0d, 0, ""), (0x01, 8, "value"), (0x19, 0, "more"), (0x05, 20, ""), (0x23, 4, "")];
    holds(memcached::check, &samples.map(|(opcode, extras, value)| packet(opcode, extras, value.as_bytes())));
}

#[test]
fn a_memcached_value_is_never_taken_for_commands() {
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..2000 {
        let value = damaged(&[b"\r\nflush_all\r\n", b"END\r\n"], &mut random);
        let lines = ["set k 0 0 #", "ms k # T1", "set k x 0 #", "ms k # !", "set k k 0 0 # noreply"];
        let line = random.random_range(0..lines.len());
        let head = lines[line].replace('#', &value.len().to_string());
        let bytes = [head.as_bytes(), b"\r\n", &value, b"\r\nmn\r\n"].concat();
        let parsed = memcached::parse(&bytes, random.random_range(1..50));
        assert!(matches!(&parsed[..], [(.., block), (_, Memcached::Noop, _)] if *block == (line < 2).then_some(value)));
    }
}

fn described() -> Record {
    let mut head = head_with_flags(b"key", 9).unwrap();
    head.add(Field::Tags, b"a,b").and_then(|()| head.add(Field::Cas, &[1; 8])).unwrap();
    CacheMeta::of(Kind::Loaded, 3).add_to(&mut head).unwrap();
    Record::inline(head, b"value")
}

#[test]
fn peer_messages() {
    let stamp = Stamp { epoch: 7, fingerprint: 9 };
    let key = KeyName { group: "g".into(), key: b"key".into() };
    let rmw = KeyCommand::Rmw { record: described(), rmw: Rmw::Item(ItemRmw { action: Action::Delete, cas: Some(1) }) };
    let commands = vec![(key.clone(), rmw.clone()), (key.clone(), KeyCommand::Get { load: true })];
    let requests = [Request::Run { key, command: rmw, apply_by: None }, Request::Many { commands, apply_by: Some(5) }];
    let found = Found { record: described(), version: 4, ttl: Some(Duration::from_secs(1)), loaded: false };
    let responses =
        [Response::Outcome(Ok(Reply::Value(found.clone()))), Response::Granted { invalidation_count: 2, found }];

    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let mut samples = Vec::new();
    for (request, response) in requests.into_iter().zip(responses) {
        let envelope = Envelope::new("a", "b", stamp, request);
        samples.push(runtime.block_on(peer::write(envelope)));
        samples.push(runtime.block_on(peer::write(Answer {
            stamp,
            membership: None,
            response,
            stores: None,
            claim_extras: None,
        })));
    }
    holds(peer::check, &samples);
}

#[test]
fn record_heads() {
    holds(record::check, &[described().head(), b"\x01\0\0\0k"]);
}

#[test]
fn disk_frames() {
    let tags = vec![1, 2];
    let file = Some((5, 1 << 30));
    let put =
        Event::Put(Summary { hash: 1, group: 2, version: 3, until: Some(4), bytes: 9, is_proxied: false, tags, file });
    holds(disk::check, &[put, Event::Drop(1), Event::Trim(2), Event::Expired(1 << 50)].map(|event| encode(&event)));
}

#[test]
fn a_segment_that_is_cut_anywhere_gives_the_frames_before_the_cut() {
    let segment = disk::framed((0..5).map(|hash| encode(&Event::Drop(hash))));
    for length in 0..=segment.len() {
        let scanned = disk::scanned(&segment[..length], false);
        assert_eq!((disk::events(&scanned.hint).len(), scanned.is_damaged), (length / (segment.len() / 5), false));
    }
}

#[test]
fn sizes_and_durations() {
    holds(units::check, &["256Mi", "1.5Gi", "12e6", "7Ei", "1h30m", "250ms", "99 years 1.5d", "3153600000", "9µs"]);
}

#[test]
fn globs() {
    holds(glob::check, &["user:*\nuser:1", "[^a-c]?\\*\ndx*", "*a*[b-]\naab"]);
}
