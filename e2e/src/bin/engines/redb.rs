//! redb, a copy-on-write B-tree, with one transaction from each sync to the next.

use std::path::Path;

use anyhow::Result;
use redb::{Database, ReadableTable, Table, TableDefinition, WriteTransaction};

use crate::{Engine, Key};

const ENTRIES: TableDefinition<&Key, &[u8]> = TableDefinition::new("entries");

pub struct Redb {
    transaction: Option<WriteTransaction>,
    database: Database,
}

impl Redb {
    pub fn open(folder: &Path) -> Result<Self> {
        let database = Database::builder().set_cache_size(16 << 20).create(folder.join("entries"))?;
        Ok(Self { transaction: None, database })
    }

    fn table(&mut self) -> Result<Table<'_, &'static Key, &'static [u8]>> {
        let transaction = self.transaction.take().map_or_else(|| self.database.begin_write(), Ok)?;
        Ok(self.transaction.insert(transaction).open_table(ENTRIES)?)
    }
}

impl Engine for Redb {
    fn put(&mut self, key: &Key, value: &[u8]) -> Result<()> {
        self.table()?.insert(key, value)?;
        Ok(())
    }

    fn remove(&mut self, key: &Key) -> Result<()> {
        self.table()?.remove(key)?;
        Ok(())
    }

    fn get(&mut self, key: &Key) -> Result<Option<Vec<u8>>> {
        Ok(self.table()?.get(key)?.map(|value| value.value().to_vec()))
    }

    fn sync(&mut self) -> Result<()> {
        let Some(mut transaction) = self.transaction.take() else { return Ok(()) };
        // Otherwise a reopening after a crash walks the whole file.
        transaction.set_quick_repair(true);
        Ok(transaction.commit()?)
    }
}
