//! The tiers that the settings ask for, on real parts.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::Arc;

use anyhow::anyhow;
use peerfill_crds::Eviction;
use peerfill_node::metrics::Metrics;
use peerfill_store::bucket::{Bucket, BucketParts, LazyObjects};
use peerfill_store::clock::Clock;
use peerfill_store::disk::{Disk, DiskParts, Folder};
use peerfill_store::{Budget, Ledger, MemoryTier, Store, Tier};

use super::{Config, process};

fn random() -> u64 {
    RandomState::new().hash_one(0)
}

/// Also gives the tier for near copies.
pub fn open(config: &Config, clock: Clock, slot_count: usize) -> anyhow::Result<(Store, Arc<dyn Tier>, Metrics)> {
    let (settings, table_seed) = (&config.settings, random());
    let limit = usize::try_from(settings.memory().0)?;
    // A program's own memory is not the cache's to make up for.
    let ledger = if config.host.is_some() {
        Ledger::exact(limit)
    } else {
        Ledger::for_process(limit, process::resident_probe(config.release_freed_pages))
    };
    // With a disk, it is the disk that refuses, and what memory evicts is still there.
    let eviction = settings.eviction.filter(|eviction| *eviction != Eviction::None || config.data_dir.is_none());
    let memory = MemoryTier::new(ledger.clone(), eviction.unwrap_or_default(), slot_count, table_seed);
    let (memory, near_tier) = memory.with_near_tier(table_seed);
    let (budget, metrics) = (Budget::new(ledger, memory.clone()), Metrics::new(&memory));

    let open_disk = |path: &Path| {
        Disk::open(DiskParts {
            volume: Arc::new(Folder::lock(path)?),
            name: &config.name,
            membership: &config.membership,
            is_alone: config.is_alone(),
            budget: budget.clone(),
            metrics: metrics.store.disk.clone(),
            fresh_id: random(),
            settings,
            slot_count,
            clock,
        })
    };
    let disk =
        config.data_dir.as_deref().map(|path| open_disk(path).map_err(|cause| anyhow!("--data-dir {path:?} {cause}")));
    let bucket = settings.object_store.clone().map(|store| {
        let (objects, own) = (LazyObjects::at(&store.url), config.host.as_ref().and_then(|host| host.objects.clone()));
        // A client never needs it, and may lack the credentials.
        if own.is_none() && (config.membership.member(&config.name).is_some() || config.await_listing) {
            objects.store().map_err(|cause| {
                anyhow!("objectStore cannot be set up ({cause}); check its url and the environment")
            })?;
        }
        let (budget, metrics, memory) = (budget.clone(), metrics.store.bucket.clone(), settings.memory());
        let objects = own.unwrap_or_else(|| Arc::new(objects));
        anyhow::Ok(Bucket::new(BucketParts {
            objects,
            settings: store,
            memory,
            slot_count,
            clock,
            budget,
            metrics,
            writer: random(),
        }))
    });
    let tiers = Store::new(memory, disk.transpose()?, bucket.transpose()?, budget);
    tiers.budget().ledger().remeasure();
    Ok((tiers, near_tier, metrics))
}
