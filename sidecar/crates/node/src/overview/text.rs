//! The overview in words and figures, for the page and the terminal alike.

use std::time::Duration;

use super::{Fill, Overview, Report, Row};

pub const COLUMNS: [&str; 10] =
    ["node", "role", "state", "version", "up for", "share", "hit ratio", "memory", "disk", "bucket"];
const UNKNOWN: &str = "-";

impl Overview {
    fn total(&self, count: impl Fn(&Report) -> u64) -> u64 {
        self.nodes.iter().filter_map(|row| row.report.as_ref()).map(count).fold(0, u64::saturating_add)
    }

    pub fn is_well(&self) -> bool {
        !self.nodes.is_empty() && self.nodes.iter().all(|row| row.state() == "settled")
    }

    pub fn verdict(&self) -> &'static str {
        match self.is_well() {
            true => "settled",
            false if self.problems().is_empty() => "not settled",
            false => "degraded",
        }
    }

    /// A sentence for each part of its settings that a node cannot follow.
    pub fn problems(&self) -> Vec<String> {
        let reports = self.nodes.iter().filter_map(|row| Some((&row.name, row.report.as_ref()?)));
        reports.flat_map(|(name, report)| report.problems.iter().map(move |it| format!("At {name}, {it}"))).collect()
    }

    /// Each with its name.
    pub fn headlines(&self) -> [(&'static str, String); 4] {
        let (hits, members) = (self.total(|it| it.hits), || self.nodes.iter().filter(|row| row.role == "member"));
        [
            ("members up", format!("{} of {}", members().filter(|row| row.status == "up").count(), members().count())),
            ("hit ratio", percent(hits, self.total(Report::reads))),
            ("origin loads saved", grouped(hits.saturating_add(self.total(|it| it.shared)))),
            ("origin loads", grouped(self.total(|it| it.origin_loads))),
        ]
    }

    /// A sentence for each node that slots are moving to or from.
    pub fn moves(&self) -> Vec<String> {
        let sentence = |row: &Row| match &row.report {
            _ if row.role == "leaving" => Some(format!("{} is handing its keys over", row.name)),
            Some(Report { arriving_slots: slots @ 1.., received_bytes, .. }) => Some(format!(
                "{} awaits {} slots, and has received {} since it started",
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
            Some(report) if !report.has_quorum && self.role == "member" => "no majority",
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

fn percent(part: u64, whole: u64) -> String {
    if whole == 0 { UNKNOWN.to_owned() } else { format!("{:.1}%", 100.0 * part as f64 / whole as f64) }
}

fn grouped(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", grouped(number / 1000), number % 1000) }
}

fn size(bytes: u64) -> String {
    let power = bytes.max(1).ilog2() / 10;
    let amount = bytes as f64 / (1_u64 << (10 * power)) as f64;
    let (unit, places) = (["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize], power > 0 && amount < 10.0);
    format!("{amount:.*} {unit}", usize::from(places))
}

fn roughly(seconds: u64) -> String {
    let units = [(Duration::from_hours(24), 'd'), (Duration::from_hours(1), 'h'), (Duration::from_mins(1), 'm')];
    let unit = units.into_iter().find(|(unit, _)| seconds >= 2 * unit.as_secs());
    unit.map_or(format!("{seconds}s"), |(unit, letter)| format!("{}{letter}", seconds / unit.as_secs()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_written_for_people() {
        assert_eq!([0, 999, 1000, 1_020_003].map(grouped), ["0", "999", "1,000", "1,020,003"]);
        assert_eq!([0, 1023, 1536, 256 << 20, u64::MAX].map(size), ["0 B", "1023 B", "1.5 KiB", "256 MiB", "16 EiB"]);
        assert_eq!([119, 120, 7200, 200_000].map(roughly), ["119s", "2m", "2h", "2d"]);
    }
}
