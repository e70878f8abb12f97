//! fjall, an LSM tree, set up for little memory and little waste.

use std::path::Path;

use anyhow::Result;
use fjall::compaction::Leveled;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode};

use crate::{Engine, Key};

/// The least that it accepts.
const JOURNAL: u64 = 64 << 20;

pub struct Fjall {
    database: Database,
    entries: Keyspace,
}

impl Fjall {
    pub fn open(folder: &Path, live: u64, value_size: usize) -> Result<Self> {
        let builder = Database::builder(folder).cache_size(2 << 20).worker_threads(2);
        let database = builder.max_journaling_size(JOURNAL).manual_journal_persist(true).open()?;
        let unit = (live / 8).clamp(1 << 20, 4 << 20);
        let separation =
            KvSeparationOptions::default().file_target_size(unit).staleness_threshold(0.25).age_cutoff(1.0);
        // Its FIFO compaction allows neither overwrites nor unordered keys.
        let options = KeyspaceCreateOptions::default()
            .compaction_strategy(std::sync::Arc::new(Leveled::default().with_table_target_size(unit)))
            .with_kv_separation((value_size > 1 << 10).then_some(separation))
            .max_memtable_size(unit)
            .manual_journal_persist(true);
        Ok(Self { entries: database.keyspace("entries", || options)?, database })
    }
}

impl Engine for Fjall {
    fn put(&mut self, key: &Key, value: &[u8]) -> Result<()> {
        Ok(self.entries.insert(key, value)?)
    }

    fn remove(&mut self, key: &Key) -> Result<()> {
        Ok(self.entries.remove(key)?)
    }

    fn get(&mut self, key: &Key) -> Result<Option<Vec<u8>>> {
        Ok(self.entries.get(key)?.map(|value| value.to_vec()))
    }

    fn sync(&mut self) -> Result<()> {
        Ok(self.database.persist(PersistMode::SyncData)?)
    }
}
