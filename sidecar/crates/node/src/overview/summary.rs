//! The overview's fields, and their words for the page and the terminal alike.

use serde::{Deserialize, Serialize};

use super::figures::{UNKNOWN, grouped, percent, roughly, size};

pub const COLUMNS: [&str; 10] =
    ["node", "role", "state", "version", "uptime", "share", "hit ratio", "memory", "disk", "bucket"];

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Overview {
    #[serde(rename = "self")]
    pub own_name: String,
    pub cluster: Option<String>,
    pub epoch: u64,
    /// The members, then those that are leaving, and then this node if it is a client.
    pub nodes: Vec<Row>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Row {
    pub name: String,
    /// `member`, `leaving` or `client`.
    pub role: String,
    /// `up`, `silent` or `down`.
    pub status: String,
    pub zone: Option<String>,
    /// Of the keys, from 0 to 1.
    pub share: f64,
    /// `None` from a node that did not answer, or whose release has none.
    pub report: Option<Report>,
}

/// What one node says of itself. Counts are since it started.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub version: String,
    pub(crate) uptime_seconds: u64,
    pub settled: bool,
    #[serde(rename = "has_majority")]
    pub(crate) has_quorum: bool,
    pub(crate) hits: u64,
    /// Reads that waited for another's load.
    pub shared: u64,
    pub(crate) misses: u64,
    pub(crate) origin_loads: u64,
    pub memory: Fill,
    pub disk: Option<Fill>,
    /// Entries that wait to be in the object store, if there is one.
    pub(crate) bucket_pending: Option<u64>,
    pub(crate) arriving_slots: u64,
    pub(crate) received_bytes: u64,
    pub(crate) pending_invalidations: u64,
    /// The latest losses and returns of other members, oldest first.
    pub(crate) member_events: Vec<MemberEvent>,
    /// The parts of its settings that it cannot follow.
    pub problems: Vec<String>,
    /// The names of its groups. `None` from the first release.
    pub groups: Option<Vec<String>>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct MemberEvent {
    pub(crate) member: String,
    /// False for its loss.
    pub(crate) returned: bool,
    pub(crate) seconds_ago: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Fill {
    pub used: u64,
    pub limit: u64,
}

impl Overview {
    fn total(&self, count: impl Fn(&Report) -> u64) -> u64 {
        self.nodes.iter().filter_map(|row| row.report.as_ref()).map(count).fold(0, u64::saturating_add)
    }

    pub fn is_well(&self) -> bool {
        !self.nodes.is_empty() && self.nodes.iter().all(|row| row.state() == "settled")
    }

    pub fn verdict(&self) -> &'static str {
        if self.is_well() {
            "settled"
        } else if self.problems().is_empty() {
            "not settled"
        } else {
            "degraded"
        }
    }

    /// A sentence for each part of its settings that a node cannot follow.
    pub fn problems(&self) -> Vec<String> {
        let reports = self.nodes.iter().filter_map(|row| Some((&row.name, row.report.as_ref()?)));
        reports.flat_map(|(name, report)| report.problems.iter().map(move |it| format!("On {name}, {it}"))).collect()
    }

    /// Each with its name.
    pub fn headlines(&self) -> [(&'static str, String); 4] {
        let hits = self.total(|it| it.hits);
        let members = || self.nodes.iter().filter(|row| row.role == "member");
        [
            ("members up", format!("{} of {}", members().filter(|row| row.status == "up").count(), members().count())),
            ("hit ratio", percent(hits, self.total(Report::reads))),
            ("origin loads saved", grouped(hits.saturating_add(self.total(|it| it.shared)))),
            ("origin loads", grouped(self.total(|it| it.origin_loads))),
        ]
    }

    /// A sentence for each recent loss and return that the asked node saw, and for each node that has invalidations queued.
    pub fn failovers(&self) -> Vec<String> {
        let own = self.nodes.iter().find(|row| row.name == self.own_name).and_then(|row| row.report.as_ref());
        let event = |event: &MemberEvent| {
            let what = if event.returned { "returned" } else { "was lost" };
            format!("{} {what} {} ago", event.member, roughly(event.seconds_ago))
        };
        let queue = |row: &Row| {
            let count = row.report.as_ref()?.pending_invalidations;
            (count > 0).then(|| format!("Invalidations that {} has not delivered yet: {}", row.name, grouped(count)))
        };
        let events = own.into_iter().flat_map(|report| &report.member_events).map(event);
        events.chain(self.nodes.iter().filter_map(queue)).collect()
    }

    /// A sentence for each node that slots are moving to or from.
    pub fn moves(&self) -> Vec<String> {
        let sentence = |row: &Row| match &row.report {
            _ if row.role == "leaving" => Some(format!("{} is handing off its keys", row.name)),
            Some(Report { arriving_slots: slots @ 1.., received_bytes, .. }) => Some(format!(
                "{} is waiting for {} slots, and has received {} since it started",
                row.name,
                grouped(*slots),
                size(*received_bytes)
            )),
            _ => None,
        };
        self.nodes.iter().filter_map(sentence).collect()
    }
}

impl Report {
    fn reads(&self) -> u64 {
        self.hits.saturating_add(self.shared).saturating_add(self.misses)
    }
}

impl Row {
    pub fn state(&self) -> &str {
        match &self.report {
            None => &self.status,
            Some(report) if !report.has_quorum && self.role == "member" => "no quorum",
            Some(report) if !report.problems.is_empty() => "degraded",
            Some(report) if report.settled => "settled",
            Some(_) => "settling",
        }
    }

    /// Under [`COLUMNS`].
    pub fn cells(&self) -> [String; COLUMNS.len()] {
        let told = |cell: fn(&Report) -> Option<String>| self.report.as_ref().and_then(cell).unwrap_or(UNKNOWN.into());
        [
            self.zone.as_ref().map_or(self.name.clone(), |zone| format!("{} ({zone})", self.name)),
            self.role.clone(),
            self.state().to_owned(),
            told(|it| Some(it.version.clone())),
            told(|it| Some(roughly(it.uptime_seconds))),
            format!("{:.1}%", self.share * 100.0),
            told(|it| Some(percent(it.hits, it.reads()))),
            told(|it| Some(it.memory.to_text())),
            told(|it| it.disk.map(Fill::to_text)),
            told(|it| it.bucket_pending.map(|pending| format!("{} pending", grouped(pending)))),
        ]
    }
}

impl Fill {
    fn to_text(self) -> String {
        format!("{} of {}", size(self.used), size(self.limit))
    }
}
