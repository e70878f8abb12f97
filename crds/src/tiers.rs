//! The settings of the tiers below memory, and a group's choice among them.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Size, Span};

const MIN_DISK: Size = Size::mebibytes(8);
const MAX_PACKED: Size = Size::mebibytes(1);
pub(crate) const OBJECT_STORE_SCHEMES: [&str; 4] = ["s3", "gs", "az", "file"];

/// A storage tier on each member's own disk. Its data survives a restart of the process.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DiskSettings {
    /// The maximum disk space that each member uses. Default 10Gi, minimum 8Mi.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub size: Option<Size>,
    /// When writes are synced to the device: always (before the response), periodic (every `syncInterval`, the default)
    /// or os (when the kernel chooses). A power cut can undo writes that are not synced yet. Unless this is always, a
    /// crash can also lose the newest values if the disk was slow, full or failing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sync: Option<DiskSync>,
    /// The time between syncs with `sync: periodic`, from 10ms to 1m. Default 1s.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sync_interval: Option<Span>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum DiskSync {
    Always,
    #[default]
    Periodic,
    Os,
}

/// Experimental: a storage tier in a bucket that all members share. Its data survives the loss of every pod and disk.
/// It has not been run against a real cloud provider's object store.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ObjectStoreSettings {
    /// The location of the data: s3://bucket/prefix, gs://bucket/prefix, az://container/prefix or file:///directory.
    /// Each ring needs its own prefix.
    #[schemars(length(min = 1, max = 1024))]
    pub url: String,
    /// Values up to this size are packed together into shared objects. A larger value gets its own object. Default
    /// 256Ki, maximum 1Mi.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pack_up_to: Option<Size>,
    /// The amount of `memory` that caches blocks of values read from the bucket. Default 1/32 of `memory`, maximum 1/8.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub block_cache: Option<Size>,
    /// The amount of `memory` that caches the bucket's index. Default 1/16 of `memory`, maximum 1/8.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub index_cache: Option<Size>,
    /// How long a read waits for the bucket before it falls back to the origin, from 10ms to 1m. Default 2s.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Span>,
    /// The minimum time between garbage collections, which free the space of deleted and expired values, from 1s to
    /// 24h. Default 1m.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub collect_interval: Option<Span>,
}

/// A storage tier that a group uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct GroupTier {
    /// The tier's name: memory, disk or objectStore.
    pub name: TierName,
    /// How long this tier keeps an entry after storing it. The entry's own TTL always applies too. If this is unset or
    /// 0, only the entry's TTL applies.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ttl: Option<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum TierName {
    Memory,
    Disk,
    ObjectStore,
}

fn within(field: &str, time: Duration, least: Duration, most: Duration) -> Result<(), String> {
    let advice = || format!("{field}: must be a duration from {} to {}", Span(least), Span(most));
    (least..=most).contains(&time).then_some(()).ok_or_else(advice)
}

impl DiskSettings {
    pub fn size(&self) -> Size {
        self.size.unwrap_or(Size::mebibytes(10 << 10))
    }

    pub fn sync(&self) -> DiskSync {
        self.sync.unwrap_or_default()
    }

    pub fn sync_interval(&self) -> Duration {
        self.sync_interval.map_or(Duration::from_secs(1), |span| span.0)
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        if self.size() < MIN_DISK {
            return Err(format!("disk.size: {} is too small; use at least {MIN_DISK}", self.size()));
        }
        within("disk.syncInterval", self.sync_interval(), Duration::from_millis(10), Duration::from_secs(60))
    }
}

impl ObjectStoreSettings {
    pub fn pack_up_to(&self) -> Size {
        self.pack_up_to.unwrap_or(Size(256 << 10))
    }

    pub fn block_cache(&self, memory: Size) -> Size {
        self.block_cache.unwrap_or(Size(memory.0 / 32)).min(Size(memory.0 / 8))
    }

    pub fn index_cache(&self, memory: Size) -> Size {
        self.index_cache.unwrap_or(Size(memory.0 / 16)).min(Size(memory.0 / 8))
    }

    pub fn timeout(&self) -> Duration {
        self.timeout.map_or(Duration::from_secs(2), |span| span.0)
    }

    pub fn collect_interval(&self) -> Duration {
        self.collect_interval.map_or(Duration::from_secs(60), |span| span.0)
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        // The URL is not repeated, in case it holds credentials.
        let is_url = self.url.split_once("://").is_some_and(|(scheme, rest)| {
            OBJECT_STORE_SCHEMES.contains(&scheme) && !rest.is_empty() && rest.starts_with('/') == (scheme == "file")
        });
        if !is_url || self.url.len() > 1024 || self.url.contains(['@', '?', '#']) {
            return Err("objectStore.url: must be s3://bucket/prefix, gs://bucket/prefix, az://container/prefix or \
                        file:///directory, with no credentials and no query"
                .to_owned());
        }
        if self.pack_up_to() > MAX_PACKED {
            return Err(format!("objectStore.packUpTo: must be at most {MAX_PACKED}"));
        }
        let second = Duration::from_secs(1);
        within("objectStore.timeout", self.timeout(), second / 100, 60 * second)?;
        within("objectStore.collectInterval", self.collect_interval(), second, 24 * 3600 * second)
    }
}
