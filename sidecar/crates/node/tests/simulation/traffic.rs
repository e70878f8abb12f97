//! Callers, who ask any running node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use peerfill_e2e::history::{Asked, Told, is_loaded};
use peerfill_node::Node;
use peerfill_node::api::{Flush, GetOrLease, OnKey, OnKeys, Purge};
use peerfill_node::command::{Condition, EntityTags, Fetched, Found, KeyCommand, Outcome, Read, Reply, version_etag};
use peerfill_store::clock::Tasks;
use peerfill_store::failure::FailureKind;
use peerfill_store::key::Key;
use peerfill_store::{Field, Record, RecordHead};

use crate::process::Process;
use crate::world::{LOADED_GROUP, Workload, World};

/// Of each group. The first few are busy, so that operations overlap; the rest are mostly left to move with their
/// slots.
const KEYS: u64 = 24;
const BUSY_KEYS: u64 = 4;
/// Longer than any computing, with the moves that hold up its PUT.
const FILL_LEASE: Duration = Duration::from_secs(4);

pub(crate) fn keys() -> impl Iterator<Item = String> {
    (0..KEYS).flat_map(|number| [format!("written{number}"), format!("loaded{number}")])
}

/// A loaded key that callers compute themselves, under a fill lease.
fn is_computed(key: &str) -> bool {
    is_loaded(key) && key.ends_with(['3', '7'])
}

pub(crate) fn key_at(node: &Node, key: &str) -> Key<'static> {
    let group =
        if is_loaded(key) { node.api.groups().id(LOADED_GROUP).unwrap() } else { node.api.groups().default_id() };
    node.api.groups().key(group, key.as_bytes().to_vec()).unwrap()
}

pub(crate) async fn call_forever(world: Arc<World>) {
    loop {
        world.pause(if world.chance(0.5) { 0..5 } else { 5..120 }).await;
        let Some(process) = world.pick(world.processes().into_iter().filter(|process| !process.apps.has_begun()))
        else {
            continue;
        };
        let number = world.number(0..if world.chance(0.6) { BUSY_KEYS } else { KEYS });
        let key = format!("{}{number}", if world.chance(0.6) { "written" } else { "loaded" });
        let fresh = world.history.lock().stamp(world.now()).order;
        let asked = match (is_loaded(&key), world.number(0..20)) {
            (true, 0..3) => Asked::Invalidate(fresh),
            (true, 3) => Asked::Purge(fresh),
            (false, 0..4) => Asked::Put(fresh),
            (false, 4..6) => Asked::Delete,
            (false, 6..8) => {
                Asked::Swap { expected: world.history.lock().last_read(&key).map(|(value, _)| value), value: fresh }
            }
            _ => Asked::Get,
        };
        // A caller does not wait long for a frozen node, though its request stays there.
        let _ = tokio::time::timeout(Duration::from_millis(300), perform(&world, &process, key, asked)).await;
    }
}

fn command(world: &World, key: &str, asked: Asked) -> KeyCommand {
    let put = |value: u64, condition| KeyCommand::Put {
        record: Record::inline(RecordHead::new(key.as_bytes()), &world.value(value)),
        ttl: None,
        condition,
    };
    match asked {
        Asked::Get => KeyCommand::Get { load: true },
        Asked::Put(value) => put(value, Condition::default()),
        Asked::Swap { expected: None, value } => {
            put(value, Condition { if_none_match: Some(EntityTags::Any), if_match: None })
        }
        Asked::Swap { value, .. } => {
            let etag = version_etag(world.history.lock().last_read(key).unwrap().1).to_vec();
            put(value, Condition { if_match: Some(EntityTags::OneOf(vec![etag])), if_none_match: None })
        }
        Asked::Delete => KeyCommand::Delete { condition: Condition::default() },
        Asked::Invalidate(value) | Asked::Purge(value) => {
            world.rows.lock().entry(key.into()).or_default().value = value;
            KeyCommand::Delete { condition: Condition::default() }
        }
    }
}

async fn get_or_compute(world: &World, node: &Arc<Node>, name: &str) -> Told {
    let key = key_at(node, name);
    let token = match node.api.execute(GetOrLease { key: &key, ttl: FILL_LEASE }).await {
        Ok(Reply::Leased { token }) => token,
        // Unlike a read, a fill lease needs the key's owner.
        Err(_) => return Told::Unknown,
        found => return told_whole(node, &key, found).await,
    };
    let value = world.load(name).await;
    let mut head = RecordHead::new(name.as_bytes());
    head.add(Field::Tags, name.as_bytes()).unwrap();
    let record = Record::inline(head, &world.value(value));
    let _ = node
        .api
        .execute(OnKey(&key, KeyCommand::Fill { record, ttl: None, condition: Condition::default(), token }))
        .await;
    Told::Value { value, version: token, loaded: true }
}

async fn ask(world: &World, node: &Arc<Node>, name: &str, asked: Asked, command: KeyCommand) -> Told {
    let key = key_at(node, name);
    match asked {
        Asked::Get if is_computed(name) => get_or_compute(world, node, name).await,
        Asked::Purge(_) if world.workload == Workload::Batches => {
            told(node.api.execute(Flush(key.group)).await.map(|()| Reply::Deleted))
        }
        Asked::Purge(_) => {
            told(node.api.execute(Purge { group: key.group, tag: name.as_bytes() }).await.map(|()| Reply::Deleted))
        }
        _ if world.workload == Workload::Batches => {
            let others =
                (0..3).map(|number| (key_at(node, &format!("written{number}")), KeyCommand::Get { load: false }));
            let outcomes = node.api.execute(OnKeys(others.chain([(key.clone(), command)]).collect())).await;
            let mut outcomes = outcomes.collect::<BTreeMap<_, _>>().await;
            assert_eq!(outcomes.len(), 4, "a batch has lost a command");
            told_whole(node, &key, outcomes.remove(&3).unwrap()).await
        }
        _ => told_whole(node, &key, node.api.execute(OnKey(&key, command)).await).await,
    }
}

pub(crate) async fn told_whole(node: &Arc<Node>, key: &Key<'static>, outcome: Outcome) -> Told {
    let Ok(Reply::Fetched(Fetched { found, stream: Some(stream), .. })) = outcome else { return told(outcome) };
    let pieces = node.api.open_stream(key, &Read::plain(true), &found.record, &stream).pieces(0..u64::MAX);
    let value = pieces.map_ok(|piece| piece.value().to_vec()).try_concat().await;
    // A stream is cut when its sender dies and the value has changed since.
    value.map_or(Told::Unknown, |value| told_value(&found, &value))
}

fn told_value(found: &Found, value: &[u8]) -> Told {
    assert!(value[8..] == value[..value.len() - 8], "a value is torn");
    Told::Value {
        value: u64::from_le_bytes(*value.first_chunk().unwrap()),
        version: found.version,
        loaded: found.loaded,
    }
}

pub(crate) fn told(outcome: Outcome) -> Told {
    match outcome {
        Ok(Reply::Value(found) | Reply::Fetched(Fetched { found, .. })) => told_value(&found, found.record.value()),
        Ok(Reply::Absent) => Told::Absent,
        Ok(_) => Told::Done,
        Err(failure) => match failure.kind {
            FailureKind::PreconditionFailed => Told::ConditionFailed,
            FailureKind::OutcomeUnknown => Told::Unknown,
            FailureKind::Queued => Told::Queued,
            _ => Told::Refused(failure.message),
        },
    }
}

pub(crate) async fn perform(world: &Arc<World>, process: &Process, key: String, asked: Asked) {
    let command = command(world, &key, asked);
    let world = world.clone();
    let node = process.node.clone();
    let place = world.history.lock().begin(&key, asked, world.now());
    world.note(format_args!("{key} #{place} at {}: {asked:?}", node.api.name()));
    let owner = node.api.owner_of(&key_at(&node, &key)).filter(|_| asked.written().is_some());
    let write = (asked != Asked::Get).then(|| world.writes.lock().begin(node.api.name(), owner, world.now()));
    let scheduler = process.scheduler.clone();
    let request = async move {
        let told = ask(&world, &node, &key, asked, command).await;
        world.note(format_args!("{key} #{place} is told {told:?}"));
        write.inspect(|write| world.writes.lock().end(*write, told.clone(), world.now()));
        if told != Told::Queued {
            return world.history.lock().end(&key, place, told, world.now());
        }
        // It counts as made once its node's queue is empty. Until then, and if that node dies, it may come at any time.
        scheduler.spawn(Box::pin(async move {
            while node.admin.status().pending_invalidations > 0 {
                world.pause(100..101).await;
            }
            world.note(format_args!("{key} #{place} has been delivered"));
            world.history.lock().end(&key, place, Told::Done, world.now());
        }));
    };
    process.run(request).await;
}
