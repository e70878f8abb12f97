//! One member's disk through power cuts, damage and faults, and its bucket through the loss of everything else.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use peerfill_crds::Settings;
use peerfill_crds::document::Document;
use peerfill_e2e::history::Told;
use peerfill_node::api::OnKey;
use peerfill_node::command::{Condition, KeyCommand};
use peerfill_store::disk::Volume;
use peerfill_store::{Record, RecordHead};
use tokio::time::sleep;

use crate::machines::Ending;
use crate::traffic::{key_at, told_whole};
use crate::world::{Workload, World};

const KEYS: usize = 40;

fn world_with(seed: u64, settings: &str) -> Arc<World> {
    let settings = format!("{settings}\ngroups: [{{mode: partitioned}}]");
    let world = World::with(Settings::parse(settings.as_bytes()).unwrap(), seed, Workload::Values, None);
    world.start_alone();
    world
}

async fn run(world: &World, key: usize, command: impl FnOnce(RecordHead) -> KeyCommand) -> Told {
    let node = world.process("a").unwrap().node.clone();
    let name = format!("key{key}");
    let key = key_at(&node, &name);
    told_whole(&node, &key, node.api.execute(OnKey(&key, command(RecordHead::new(name.as_bytes())))).await).await
}

/// `None` deletes.
async fn write(world: &World, key: usize, value: Option<Vec<u8>>) -> bool {
    let condition = Condition::default();
    let command = |head| match value {
        Some(value) => KeyCommand::Put { record: Record::inline(head, &value), ttl: None, condition },
        None => KeyCommand::Delete { condition },
    };
    run(world, key, command).await == Told::Done
}

async fn read(world: &World, key: usize) -> Option<u64> {
    match run(world, key, |_| KeyCommand::Get { load: false }).await {
        Told::Value { value, .. } => Some(value),
        Told::Absent => None,
        told => panic!("a read failed: {told:?}"),
    }
}

/// Each write's value, and when it was confirmed.
type Writes = Vec<(Option<u64>, Option<Duration>)>;

/// Some values are streamed.
async fn write_once(world: &World, key: usize, writes: &mut Writes) {
    let number = Some(world.number(1..1 << 60)).filter(|_| world.chance(0.8));
    writes.push((number, None));
    if write(world, key, number.map(|number| world.value(number).repeat(2))).await {
        writes.last_mut().unwrap().1 = Some(world.now());
    }
}

async fn write_until(world: &World, keys: &mut [Writes], stop: impl Future<Output = ()>) {
    let writers = keys.iter_mut().enumerate().map(async |(key, writes)| -> () {
        loop {
            world.pause(0..600).await;
            write_once(world, key, writes).await;
        }
    });
    tokio::select! { biased; () = stop => {}, _ = join_all(writers) => {} }
}

/// Counts the keys that have an older value than was confirmed by `cutoff`, and those that have lost theirs.
async fn audit(world: &World, keys: &mut [Writes], cutoff: Duration) -> [usize; 2] {
    let mut faults = [0, 0];
    for (key, writes) in keys.iter_mut().enumerate() {
        let found = read(world, key).await;
        let last = writes.iter().rposition(|(_, confirmed)| confirmed.is_some_and(|when| when <= cutoff)).unwrap();
        if !writes[last..].iter().any(|(value, _)| *value == found) {
            faults[usize::from(found.is_none())] += 1;
        }
        *writes = vec![(found, Some(Duration::ZERO))];
    }
    faults
}

fn no_keys() -> Vec<Writes> {
    vec![vec![(None, Some(Duration::ZERO))]; KEYS]
}

async fn faults_in_power_cuts(sync: &str, may_lose: Duration, rounds: usize) -> usize {
    let world = world_with(1, &format!("disk: {{size: 8Mi, sync: {sync}}}"));
    let mut keys = no_keys();
    let mut faults = 0;
    let disk = world.disk_of("a");
    for _ in 0..rounds {
        disk.0.lock().changes_left = world.number(0..400);
        let has_stopped = async {
            while disk.0.lock().changes_left > 0 {
                sleep(Duration::from_millis(1)).await;
            }
        };
        write_until(&world, &mut keys, has_stopped).await;
        world.end("a", Ending::Exit);
        disk.0.lock().cut_power();
        disk.0.lock().changes_left = u64::MAX;
        world.start_alone();
        faults += audit(&world, &mut keys, world.now().saturating_sub(may_lose)).await.iter().sum::<usize>();
    }
    assert!(disk.0.lock().most_used <= 8 << 20);
    assert!(!disk.0.lock().names().contains(&"0000000001.log".to_owned()), "nothing was ever cleaned");
    faults
}

#[tokio::test(start_paused = true)]
async fn a_power_cut_loses_no_confirmed_write_with_sync_always() {
    assert_eq!(faults_in_power_cuts("always", Duration::ZERO, 200).await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_power_cut_loses_about_a_second_with_sync_periodic() {
    assert_eq!(faults_in_power_cuts("periodic", Duration::from_millis(1050), 200).await, 0);
}

#[tokio::test(start_paused = true)]
async fn the_power_cuts_do_lose_what_was_not_synced() {
    assert!(faults_in_power_cuts("periodic", Duration::ZERO, 20).await > 0);
}

#[tokio::test(start_paused = true)]
async fn damage_anywhere_costs_hits_and_brings_no_older_value_back() {
    let world = world_with(2, "disk: {size: 8Mi, sync: always}");
    let mut keys = no_keys();
    let mut losses = 0;
    for _ in 0..300 {
        for _ in 0..30 {
            let key = world.number(0..KEYS as u64) as usize;
            write_once(&world, key, &mut keys[key]).await;
        }
        if world.chance(0.5) {
            world.process("a").unwrap().node.close_disk().await;
        }
        world.end("a", Ending::Exit);
        for _ in 0..3 {
            let disk = world.disk_of("a");
            let state = &mut *disk.0.lock();
            // The newest files have no hint yet, and the last frames nothing after them.
            let mut names = state.names().into_iter().filter(|name| name != "format" || world.chance(0.02));
            let name = if world.chance(0.5) { world.pick(names) } else { names.rfind(|name| name.ends_with(".log")) };
            let Some(bytes) = name.map(|name| state.bytes(&name)).filter(|bytes| !bytes.is_empty()) else { continue };
            let reach = if world.chance(0.3) { bytes.len().min(100) } else { bytes.len() };
            let at = bytes.len() - 1 - world.number(0..reach as u64) as usize;
            bytes[at] ^= world.number(1..256) as u8;
        }
        world.start_alone();
        let [older, lost] = audit(&world, &mut keys, world.now()).await;
        assert_eq!(older, 0);
        losses += lost;
    }
    assert!((100..300 * KEYS / 4).contains(&losses), "{losses} values were lost");
}

#[tokio::test(start_paused = true)]
async fn a_full_or_failing_disk_costs_hits_brings_no_older_value_back_and_recovers() {
    for (seed, settings) in [(3, "disk: {size: 8Mi}"), (4, "disk: {size: 8Mi, sync: always}\neviction: none")] {
        let world = world_with(seed, settings);
        let mut keys = no_keys();
        let disk = world.disk_of("a");
        for round in 0..60 {
            disk.0.lock().tells_its_room = round % 8 == 0;
            match round % 4 {
                0 => disk.0.lock().capacity = world.number(0..3 << 20) as usize,
                number => disk.0.lock().failure = [0.02, 0.3, 1.0][number - 1],
            }
            write_until(&world, &mut keys, world.pause(500..4000)).await;
            assert_eq!(audit(&world, &mut keys.clone(), world.now()).await[0], 0);
            world.end("a", Ending::Exit);
            disk.0.lock().capacity = usize::MAX;
            disk.0.lock().failure = 0.0;
            world.start_alone();
            assert_eq!(audit(&world, &mut keys, world.now()).await[0], 0, "round {round}");
        }
        disk.0.lock().failure = 1.0;
        write_until(&world, &mut keys, sleep(Duration::from_secs(3))).await;
        disk.0.lock().failure = 0.0;
        sleep(Duration::from_secs(5)).await;
        for (key, writes) in keys.iter_mut().enumerate() {
            write_once(&world, key, writes).await;
            assert!(writes.last().unwrap().1.is_some());
        }
        world.end("a", Ending::Exit);
        world.start_alone();
        assert_eq!(audit(&world, &mut keys, world.now()).await, [0, 0]);
    }
}

/// Writes five times the volume's 40 MiB under a `disk.size` of 10Gi. Returns how many writes failed or took over 200 ms.
async fn bad_writes_on_a_small_volume(sync: &str, value_bytes: usize, tells_its_room: bool) -> usize {
    const VOLUME: usize = 40 << 20;
    let world = world_with(7, &format!("disk: {{size: 10Gi, sync: {sync}}}"));
    let disk = world.disk_of("a");
    disk.0.lock().capacity = VOLUME;
    disk.0.lock().tells_its_room = tells_its_room;
    sleep(Duration::from_secs(1)).await;
    let value = |key: usize| (key as u64).to_le_bytes().repeat(value_bytes / 8);
    let count = 5 * VOLUME / value_bytes;
    let mut bad = 0;
    for key in 0..count {
        let began = world.now();
        let is_done = write(&world, key, Some(value(key))).await;
        bad += usize::from(!is_done || world.now() - began > Duration::from_millis(200));
        sleep(Duration::from_millis(20)).await;
    }
    world.end("a", Ending::Exit);
    world.start_alone();
    assert_eq!(read(&world, 0).await, None);
    for key in count - VOLUME / 3 / value_bytes..count {
        assert_eq!(read(&world, key).await, Some(key as u64), "{sync}, {value_bytes} bytes");
    }
    bad
}

#[tokio::test(start_paused = true)]
async fn on_a_volume_smaller_than_the_size_the_oldest_entries_go_and_no_write_suffers() {
    for (sync, value_bytes) in [("periodic", 200 << 10), ("always", 200 << 10), ("always", 3 << 20)] {
        assert_eq!(bad_writes_on_a_small_volume(sync, value_bytes, true).await, 0, "{sync}, {value_bytes} bytes");
    }
}

#[tokio::test(start_paused = true)]
async fn under_a_quota_only_the_writes_that_find_it_suffer() {
    for (sync, value_bytes, most) in [("periodic", 200 << 10, 3), ("always", 200 << 10, 70), ("always", 3 << 20, 2)] {
        let bad = bad_writes_on_a_small_volume(sync, value_bytes, false).await;
        assert!(bad <= most, "{sync}, {value_bytes} bytes: {bad}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_log_that_loses_its_synced_end_costs_hits_and_brings_no_older_value_back() {
    let world = world_with(8, "disk: {size: 8Mi, sync: always}");
    let mut keys = no_keys();
    for round in 0..100 {
        for _ in 0..world.number(1..80) {
            let key = world.number(0..KEYS as u64) as usize;
            write_once(&world, key, &mut keys[key]).await;
        }
        sleep(Duration::from_millis(1100)).await;
        world.end("a", Ending::Exit);
        let disk = world.disk_of("a");
        let newest = disk.0.lock().names().into_iter().rfind(|name| name.ends_with(".log")).unwrap();
        let length = disk.0.lock().bytes(&newest).len();
        let cut = world.number(0..length as u64) as usize;
        match round % 3 {
            0 => disk.0.lock().bytes(&newest).truncate(cut),
            1 => disk.0.lock().bytes(&newest)[cut..].fill(0),
            _ => disk.remove(&newest).unwrap(),
        }
        world.start_alone();
        assert_eq!(audit(&world, &mut keys, world.now()).await[0], 0, "round {round}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_bucket_keeps_many_keys_through_new_indexes_and_gives_back_what_is_dead() {
    const MANY: usize = 40_000;
    let world = world_with(5, "objectStore: {url: 's3://b', collectInterval: 5s, indexCache: 2Mi}");
    let value = |key: usize| (key as u64).to_le_bytes().repeat(32);
    let stored = || world.bucket.lock().objects.values().map(|(bytes, _)| bytes.len()).sum::<usize>();
    for key in 0..MANY {
        assert!(write(&world, key, Some(value(key))).await);
        if key % 2 == 0 {
            sleep(Duration::from_millis(1)).await;
        }
    }
    sleep(Duration::from_secs(5)).await;
    assert!(world.bucket.lock().requests < MANY as u64 / 100, "{} requests", world.bucket.lock().requests);
    let before = stored();
    let doomed = Vec::from_iter((0..MANY).filter(|key| key % 10 > 0));
    for keys in doomed.chunks(500) {
        assert!(join_all(keys.iter().map(|key| write(&world, *key, None))).await.into_iter().all(|is_done| is_done));
    }
    sleep(Duration::from_secs(200)).await;
    assert!(stored() < before / 8, "{} of {before} bytes are left", stored());
    let requests = world.bucket.lock().requests;
    sleep(Duration::from_secs(200)).await;
    assert_eq!(world.bucket.lock().requests, requests, "an idle ring makes requests");

    world.end("a", Ending::PowerCut);
    world.start_alone();
    for key in 0..MANY {
        assert_eq!(read(&world, key).await, (key % 10 == 0).then_some(key as u64));
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_that_is_deleted_at_any_stage_of_its_upload_leaves_nothing_in_the_bucket() {
    let world = world_with(6, "objectStore: {url: 's3://b', collectInterval: 1s, packUpTo: 1Ki}");
    for (millis, words) in (2400..2700).step_by(10).chain([0, 20, 200]).flat_map(|millis| [(millis, 8), (millis, 999)])
    {
        assert!(write(&world, 0, Some([7; 8].repeat(words))).await);
        sleep(Duration::from_millis(millis)).await;
        assert!(write(&world, 0, None).await);
        sleep(Duration::from_secs(8)).await;
        let is_data = |name: &&String| name.starts_with("packs/") || name.starts_with("values/");
        assert_eq!(world.bucket.lock().objects.keys().find(is_data), None, "after {millis} ms");
    }
}
