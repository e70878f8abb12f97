//! Loads that come faster than a lower tier takes them. They wait for one that is slow, and hardly for one that hangs.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use peerfill_crds::Settings;
use peerfill_crds::document::Document;
use peerfill_node::api::OnKey;
use peerfill_node::command::{KeyCommand, Read};
use peerfill_node::peer::{Envelope, Page, Pass, Request, Role};
use tokio::time::{Instant, sleep};

use crate::machines::Ending;
use crate::process::Process;
use crate::traffic::key_at;
use crate::world::{Row, SLOWEST_LOAD, Workload, World};

const BUCKET: &str = "objectStore: {url: 's3://bucket'}";
const DISK: &str = "disk: {size: 64Mi}";
/// Their values take 6 MB, which is several times what may wait for either tier.
const LOADS: u64 = 300;
/// The row whose value has 20,000 bytes.
const ROW: u64 = 9;
const SLOW: Duration = Duration::from_millis(100);
const HUNG: Duration = Duration::from_secs(3600);

async fn node_with(tier: &str) -> (Arc<World>, Arc<Process>) {
    node_with_group(tier, "").await
}

async fn node_with_group(tier: &str, fields: &str) -> (Arc<World>, Arc<Process>) {
    let settings = format!("{{memory: 32Mi, {tier}, groups: [{{name: loaded, origin: 'http://origin', {fields}}}]}}");
    let world = World::with(Settings::parse(settings.as_bytes()).unwrap(), 0, Workload::Values, None);
    *world.body_pause.lock() = Some(Duration::ZERO);
    world.start_alone();
    world.settle_on(1).await.unwrap();
    let process = world.process("a").unwrap();
    (world, process)
}

/// Loads these keys at once, and returns how much longer that took than the origin may take.
async fn wait_for_loads(world: &World, process: &Process, numbers: Range<u64>) -> Duration {
    let began = Instant::now();
    join_all(numbers.map(async |number| {
        let name = format!("loaded{number}");
        world.rows.lock().insert(name.clone().into(), Row { value: ROW, loads: 0 });
        process.node.api.execute(OnKey(&key_at(&process.node, &name), KeyCommand::Read(Read::whole()))).await.unwrap();
    }))
    .await;
    began.elapsed().saturating_sub(SLOWEST_LOAD)
}

#[tokio::test(start_paused = true)]
async fn a_slow_bucket_gets_every_load() {
    let (world, process) = node_with(BUCKET).await;
    world.bucket.lock().delay = SLOW;
    wait_for_loads(&world, &process, 0..LOADS).await;
    sleep(Duration::from_secs(5)).await;
    let stored: usize = world.bucket.lock().objects.values().map(|(bytes, _)| bytes.len()).sum();
    assert!(stored > LOADS as usize * world.value(ROW).len(), "the bucket has {stored} bytes");
    assert_eq!(process.node.api.metrics().store.bucket.skipped.get(), 0);
    world.end("a", Ending::Exit);
}

#[tokio::test(start_paused = true)]
async fn a_bucket_that_hangs_costs_loads_its_timeout_once() {
    let (world, process) = node_with(BUCKET).await;
    world.bucket.lock().delay = HUNG;
    assert!(wait_for_loads(&world, &process, 0..LOADS).await <= Duration::from_secs(2));
    assert_eq!(wait_for_loads(&world, &process, LOADS..2 * LOADS).await, Duration::ZERO);
    assert!(process.node.api.metrics().store.bucket.skipped.get() > LOADS, "the queue was never full");
    world.end("a", Ending::Exit);
}

#[tokio::test(start_paused = true)]
async fn a_slow_disk_gets_every_load_and_one_that_hangs_costs_each_little() {
    let (world, process) = node_with(DISK).await;
    let on_disk = || {
        process.node.api.metrics_text().unwrap();
        process.node.api.metrics().store.disk.entries.get()
    };
    world.disk_of("a").0.lock().delay = SLOW;
    wait_for_loads(&world, &process, 0..LOADS).await;
    assert_eq!(on_disk(), LOADS);

    world.disk_of("a").0.lock().delay = HUNG;
    assert!(wait_for_loads(&world, &process, LOADS..2 * LOADS).await <= Duration::from_millis(500));
    assert!(on_disk() < 2 * LOADS, "the queue was never full");
    world.end("a", Ending::Exit);
}

#[tokio::test(start_paused = true)]
async fn a_handoff_counts_an_entry_that_a_hung_disk_does_not_return() {
    let (world, process) = node_with_group(DISK, "tiers: [{name: disk}]").await;
    world.disk_of("a").0.lock().delay = HUNG;
    wait_for_loads(&world, &process, 0..1).await;
    let view = process.node.api.view();
    let page = Page { slots: view.owned.iter().collect(), after: Default::default(), pass: Pass::All };
    let pull = Envelope::new("a", "a", view.ring.stamp(), Request::Pull(page));
    process.node.peer_service.answer(pull, Role::Member).await;
    let metrics = process.node.api.metrics().encode().unwrap();
    assert!(metrics.contains("handoff_lost_entries_total{reason=\"unreadable\"} 1\n"), "{metrics}");
    world.end("a", Ending::Exit);
}
