//! The tiers that the settings ask for, on real parts.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::Arc;

use anyhow::anyhow;
use peerfill_crds::Eviction;
use peerfill_node::metrics::Metrics;
use peerfill_store::bucket::{Bucket, BucketParts, Objects};
use peerfill_store::clock::Clock;
use peerfill_store::disk::{Disk, DiskParts, Folder};
use peerfill_store::{Budget, Ledger, MemoryTier, Store, Tier};

use super::config::Config;
use super::options::Host;
use super::process;

fn random() -> u64 {
    RandomState::new().hash_one(0)
}

/// Also returns the tier for near copies.
pub(super) fn open(
    config: &Config,
    clock: Clock,
    slot_count: usize,
) -> anyhow::Result<(Store, Arc<dyn Tier>, Metrics)> {
    let settings = &config.settings;
    let table_seed = random();
    let limit = usize::try_from(settings.memory().0)?;
    let data_dir = config.options.files.data_dir.as_deref();
    let ledger = match config.host {
        Host::OwnProcess { release_freed_pages } => {
            Ledger::for_process(limit, process::resident_probe(release_freed_pages))
        }
        // A program's own memory is not the cache's to make up for.
        Host::Program { .. } => Ledger::exact(limit),
    };
    // With a disk, it is the disk that refuses, and what memory evicts is still there.
    let eviction = settings.eviction.filter(|eviction| *eviction != Eviction::None || data_dir.is_none());
    let memory = MemoryTier::new(ledger.clone(), eviction.unwrap_or_default(), slot_count, table_seed);
    let (memory, near_tier) = memory.with_near_tier(table_seed);
    let budget = Budget::new(ledger, memory.clone());
    let metrics = Metrics::new(&memory);

    let open_disk = |path: &Path| {
        Disk::open(DiskParts {
            volume: Arc::new(Folder::lock(path)?),
            name: &config.name,
            membership: &config.membership,
            is_alone: config.options.is_alone(),
            budget: budget.clone(),
            metrics: metrics.store.disk.clone(),
            fresh_id: random(),
            settings,
            slot_count,
            clock,
        })
    };
    let disk = data_dir.map(|path| open_disk(path).map_err(|cause| anyhow!("--data-dir {path:?} {cause}")));
    let bucket = settings.object_store.clone().map(|store| {
        let objects = match &config.host {
            Host::Program { objects: Some(own), .. } => own.clone(),
            _ => objects_at(&store.url, config)?,
        };
        anyhow::Ok(Bucket::new(BucketParts {
            objects,
            settings: store,
            memory: settings.memory(),
            slot_count,
            clock,
            budget: budget.clone(),
            metrics: metrics.store.bucket.clone(),
            writer: random(),
        }))
    });
    let tiers = Store::new(memory, disk.transpose()?, bucket.transpose()?, budget);
    tiers.budget().ledger().remeasure();
    Ok((tiers, near_tier, metrics))
}

#[cfg(feature = "object-store")]
fn objects_at(url: &str, config: &Config) -> anyhow::Result<Arc<dyn Objects>> {
    let objects = peerfill_store::bucket::LazyObjects::at(url);
    // A client never needs it, and may lack the credentials.
    if config.membership.member(&config.name).is_some() || config.options.awaits_membership {
        objects
            .store()
            .map_err(|cause| anyhow!("objectStore cannot be set up ({cause}); check its url and the environment"))?;
    }
    Ok(Arc::new(objects))
}

#[cfg(not(feature = "object-store"))]
fn objects_at(_url: &str, _config: &Config) -> anyhow::Result<Arc<dyn Objects>> {
    Err(anyhow!(
        "the settings have `objectStore`, but peerfill was built without the `object-store` feature; enable it, or \
         pass a `tier` to the builder"
    ))
}
