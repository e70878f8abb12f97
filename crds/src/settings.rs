//! The config file, which is also `spec.cache` of a `CacheCluster`.

use std::collections::BTreeSet;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::document::Document;
use crate::{DEFAULT_GROUP, DiskSettings, Group, ObjectStoreSettings, Size, Span, TierName};

const MIN_MEMORY: Size = Size::mebibytes(32);
const MAX_COPIES: u8 = 7;
const LARGEST_VALUE: Size = Size::mebibytes(32 << 10);
const MAX_GROUPS: usize = 256;

/// The cache settings. Every field is optional.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Settings {
    /// The limit on the resident memory of the whole process. Default 256Mi, minimum 32Mi.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub memory: Option<Size>,
    /// The eviction policy when memory is full: s3fifo (the default), sieve, lru or none. With none, a write that does
    /// not fit fails with 507.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub eviction: Option<Eviction>,
    /// The size of the largest value that is cached. Default 64Mi. A value is also limited to half of `disk.size`, or
    /// to a quarter of `memory` if there is no disk and no object store.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_value_size: Option<Size>,
    /// The number of members that hold each key, counting the owner and its replicas, from 1 to 7. Default 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 7))]
    pub copies: Option<u8>,
    /// Enables a storage tier on each member's disk, below memory. On Kubernetes, each member gets a volume claim.
    /// Default: off.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disk: Option<DiskSettings>,
    /// Experimental: this tier has not been run against a real cloud provider's object store. Enables a storage tier in
    /// S3, GCS, Azure or a shared directory, below the disk. Default: off.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub object_store: Option<ObjectStoreSettings>,
    /// How long a peer may leave a heartbeat unanswered before requests bypass it, from 100ms to 1m. Default 1s.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub peer_timeout: Option<Span>,
    /// How long a stopping member may take to hand off its data and finish its requests. Default 25s, maximum 1h.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shutdown_grace: Option<Span>,
    /// The number of background refreshes that a member runs at the same time, across all groups. Default 16, maximum
    /// 1,024.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1024))]
    pub refresh_pool: Option<u16>,
    /// The groups. Each is a separate key space with its own origin and caching rules. The group `default` always
    /// exists.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256))]
    pub groups: Vec<Group>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Eviction {
    #[default]
    S3Fifo,
    Sieve,
    Lru,
    None,
}

impl Settings {
    pub fn memory(&self) -> Size {
        self.memory.unwrap_or(Size::mebibytes(256))
    }

    pub fn max_value_size(&self) -> Size {
        self.max_value_size.unwrap_or(Size::mebibytes(64))
    }

    pub fn has_lower_tier(&self) -> bool {
        self.disk.is_some() || self.object_store.is_some()
    }

    fn check_tiers(&self, group: &Group) -> Result<(), String> {
        let name = &group.name;
        let names = |tier| group.tiers.iter().any(|chosen| chosen.name == tier);
        for (tier, field, is_set) in [
            (TierName::Disk, "disk", self.disk.is_some()),
            (TierName::ObjectStore, "objectStore", self.object_store.is_some()),
        ] {
            if names(tier) && !is_set {
                return Err(format!(
                    "groups: {name:?} uses the tier {field}, which is not configured; add `{field}`, or remove it from \
                     the group's tiers"
                ));
            }
        }
        // Memory evicts whenever there is a disk, and the disk does the refusing.
        if self.eviction == Some(Eviction::None) && self.disk.is_some() && group.tier(TierName::Disk).is_none() {
            return Err(format!(
                "groups: {name:?} would lose entries to eviction despite `eviction: none`; add disk to its tiers"
            ));
        }
        Ok(())
    }

    pub fn copies(&self) -> usize {
        self.copies.map_or(1, usize::from)
    }

    pub fn peer_timeout(&self) -> Duration {
        self.peer_timeout.map_or(Duration::from_secs(1), |span| span.0)
    }

    pub fn shutdown_grace(&self) -> Duration {
        self.shutdown_grace.map_or(Duration::from_secs(25), |span| span.0)
    }

    pub fn refresh_pool(&self) -> usize {
        self.refresh_pool.map_or(16, usize::from)
    }

    /// The settings that a running node cannot take up. It takes the rest as soon as its file changes.
    pub fn read_at_start(&self) -> Self {
        Self { groups: Vec::new(), refresh_pool: None, ..self.clone() }
    }

    /// The group `default`, which is added if it was not declared.
    pub fn default_group_mut(&mut self) -> &mut Group {
        let index = self.groups.iter().position(|group| group.name == DEFAULT_GROUP).unwrap_or_else(|| {
            self.groups.push(Group::named(DEFAULT_GROUP));
            self.groups.len() - 1
        });
        &mut self.groups[index]
    }
}

impl Document for Settings {
    fn check(&self) -> Result<(), String> {
        let memory = self.memory();
        if memory < MIN_MEMORY {
            return Err(format!("memory: {memory} is less than the process needs; use at least {MIN_MEMORY}"));
        }
        let (most, what) = if self.has_lower_tier() { (LARGEST_VALUE, "") } else { (memory, "memory, ") };
        if let Some(size) = self.max_value_size.filter(|size| size.0 == 0 || *size > most) {
            return Err(format!(
                "maxValueSize: {size} is not between 1 byte and {what}{most}; with a disk or an object store it may be up to {LARGEST_VALUE}"
            ));
        }
        self.disk.iter().try_for_each(DiskSettings::check)?;
        self.object_store.iter().try_for_each(ObjectStoreSettings::check)?;
        if self.copies.is_some_and(|copies| !(1..=MAX_COPIES).contains(&copies)) {
            return Err(format!("copies: must be a number from 1 to {MAX_COPIES}"));
        }
        if !(Duration::from_millis(100)..=Duration::from_secs(60)).contains(&self.peer_timeout()) {
            return Err("peerTimeout: must be a duration from 100ms to 1m".to_owned());
        }
        if self.shutdown_grace() > Duration::from_secs(3600) {
            return Err("shutdownGrace: must be a duration of at most 1h".to_owned());
        }
        if !(1..=1024).contains(&self.refresh_pool()) {
            return Err("refreshPool: must be a number from 1 to 1024".to_owned());
        }
        if self.groups.len() > MAX_GROUPS {
            return Err(format!("groups: there are {} groups; the maximum is {MAX_GROUPS}", self.groups.len()));
        }
        let mut names = BTreeSet::new();
        let mut ports = BTreeSet::new();
        self.groups.iter().try_for_each(|group| {
            if !names.insert(&group.name) {
                return Err(format!("groups: {:?} is declared twice; each group must have a unique name", group.name));
            }
            if let Some((field, port)) = group.ports().find(|(_, port)| !ports.insert(*port)) {
                return Err(format!(
                    "groups: the port {port} is given twice; each group must have a different {field}"
                ));
            }
            group.check().and_then(|()| self.check_tiers(group))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Settings, String> {
        Settings::parse(text.as_bytes()).map_err(|error| error.to_string())
    }

    #[test]
    fn an_empty_file_has_the_defaults() {
        let settings = parse("# nothing yet\n").unwrap();
        assert_eq!(
            (settings.memory(), settings.max_value_size(), settings.copies()),
            (Size(256 << 20), Size(64 << 20), 1)
        );
    }

    #[test]
    fn a_value_may_exceed_memory_where_there_is_a_lower_tier() {
        for tier in ["disk: {}", "objectStore: {url: 's3://bucket'}"] {
            assert_eq!(parse(&format!("maxValueSize: 4Gi\n{tier}")).unwrap().max_value_size(), Size(4 << 30));
        }
    }

    #[test]
    fn each_bad_setting_is_named() {
        for (text, named) in [
            ("memory: 1Mi", "memory: 1Mi"),
            ("memory: 64m", "64Mi"),
            ("maxValueSize: 1Gi", "maxValueSize"),
            ("copies: 0", "copies"),
            ("copies: many", "copies"),
            ("eviction: fifo", "s3fifo"),
            ("peerTimeout: 0", "peerTimeout"),
            ("groups: [{name: a/b}]", "a/b"),
            ("groups: [{name: a}, {name: a}]", "twice"),
            ("groups: [{name: a, ttl: soon}]", "groups[0].ttl"),
            ("groups: [{name: a, timeout: 0}]", "timeout"),
            ("groups: [{name: a, origin: 'catalog:8080'}]", "http://"),
            ("refreshPool: 0", "refreshPool"),
            ("{maxValueSize: 33Gi, disk: {}}", "32Gi"),
            ("disk: {size: 1Mi}", "disk.size"),
            ("disk: {sync: never}", "periodic"),
            ("disk: {syncInterval: 0}", "disk.syncInterval"),
            ("objectStore: {}", "url"),
            ("objectStore: {url: bucket}", "s3://"),
            ("objectStore: {url: 'file://folder'}", "file:///"),
            ("objectStore: {url: 's3://id:key@bucket'}", "credentials"),
            ("objectStore: {url: 's3://b', packUpTo: 2Mi}", "packUpTo"),
            ("objectStore: {url: 's3://b', collectInterval: 0}", "collectInterval"),
            ("groups: [{tiers: [{name: disk}]}]", "add `disk`"),
            ("groups: [{tiers: [{name: memory}, {name: memory}]}]", "twice"),
            ("{eviction: none, disk: {}, groups: [{tiers: [{name: memory}]}]}", "add disk"),
            ("groups: [{loadTimeout: 0}]", "loadTimeout"),
            ("groups: [{ttlJitter: 51}]", "ttlJitter"),
            ("groups: [{maxLoads: 0}]", "maxLoads"),
            ("groups: [{memoryShare: 0}]", "memoryShare"),
            ("groups: [{proxyPort: 8080}]", "needs an origin"),
            ("groups: [{origin: 'http://o', proxyPort: 8080}, {name: b, origin: 'http://o', proxyPort: 8080}]", "8080"),
            ("groups: [{memcachedPort: 80}]", "memcachedPort is 80"),
            ("groups: [{memcachedPort: 11211}, {name: b, memcachedPort: 11211}]", "a different memcachedPort"),
            ("groups: [{origin: 'http://o', proxyPort: 8080, memcachedPort: 8080}]", "8080 is given twice"),
            ("groups: [{origin: 'http://o', originCa: {name: ca}}]", "https"),
            ("groups: [{originHeaders: [{name: 'a b', value: c}]}]", "a b"),
            ("groups: [{originHeaders: [{name: Range, value: c}]}]", "Range"),
            ("groups: [{originHeaders: [{name: a}]}]", "either"),
            ("groups: [{originHeaders: [{name: a, value: \"b\\nc\"}]}]", "one line"),
            ("groups: [{originHeaders: [{name: a, secret: {name: .., key: b}}]}]", "Secret name"),
            ("groups: [{originHeaders: [{name: a, secret: {name: a, key: /etc/b}}]}]", "/etc/b"),
        ] {
            let error = parse(text).unwrap_err();
            assert!(error.contains(named), "{text}: {error}");
        }
    }
}
