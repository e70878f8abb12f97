//! An Event for each transition of a `CacheCluster`'s conditions, and for each loss and return of a member.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::runtime::events::{Event, EventType, Recorder, Reporter};
use kube::{Client, Resource};
use peerfill_crds::CacheClusterStatus;

use crate::api::call_api;
use crate::cluster::Watched;
use crate::loss::MemberEvent;
use crate::names::CLIENTS_DEGRADED;

/// The API's own limit.
const MAX_NOTE: usize = 1024;
/// A ring that flaps gets this many Events in [`WINDOW`], and no more.
const BURST: usize = 25;
const WINDOW: Duration = Duration::from_secs(600);

pub(crate) struct EventRecorder {
    client: Client,
    reporter: Reporter,
    sent: VecDeque<Instant>,
}

impl EventRecorder {
    /// `identity` is this replica's.
    pub(crate) fn new(client: Client, identity: &str) -> Self {
        let reporter = Reporter { controller: "peerfill.dev/operator".to_owned(), instance: Some(identity.to_owned()) };
        Self { client, reporter, sent: VecDeque::new() }
    }

    /// An Event that is lost is not sent again: the status has the same news.
    pub(crate) async fn record(&mut self, cluster: &Watched, before: &CacheClusterStatus, after: &CacheClusterStatus) {
        self.send(cluster, transitions(&before.conditions, &after.conditions)).await;
    }

    pub(crate) async fn record_members(&mut self, cluster: &Watched, events: Vec<MemberEvent>) {
        self.send(cluster, events.iter().map(of_member).collect()).await;
    }

    async fn send(&mut self, cluster: &Watched, events: Vec<Event>) {
        self.sent.retain(|sent| sent.elapsed() < WINDOW);
        for event in events.into_iter().take(BURST - self.sent.len()) {
            self.sent.push_back(Instant::now());
            // A new one each time, since a recorder folds an Event into an earlier one that had another message.
            let recorder = Recorder::new(self.client.clone(), self.reporter.clone());
            if let Err(problem) = call_api("record an Event", recorder.publish(&event, &cluster.object_ref(&()))).await
            {
                tracing::info!(cluster = %cluster.id(), "{problem}");
            }
        }
    }
}

fn of_member(event: &MemberEvent) -> Event {
    let (type_, reason) = match event {
        MemberEvent::Lost { .. } => (EventType::Warning, "MemberLost"),
        MemberEvent::Returned { .. } => (EventType::Normal, "MemberReturned"),
    };
    let note = Some(event.to_string());
    Event { type_, reason: reason.to_owned(), note, action: "Probe".to_owned(), secondary: None }
}

fn transitions(before: &[Condition], after: &[Condition]) -> Vec<Event> {
    let transition = |now: &Condition| {
        let held = before.iter().find(|old| old.type_ == now.type_ && old.status == "True");
        let is_new = held.is_none_or(|old| old.reason != now.reason);
        let (type_, reason) = match (now.type_.as_str(), now.status == "True") {
            ("Degraded", true) if is_new || held?.message != now.message => (EventType::Warning, now.reason.as_str()),
            ("Degraded", false) if held.is_some() => (EventType::Normal, "Recovered"),
            (CLIENTS_DEGRADED, true) if is_new => (EventType::Warning, now.reason.as_str()),
            ("Progressing", true) if held.is_none() => (EventType::Normal, now.reason.as_str()),
            ("Ready" | "UpgradePending", true) if is_new => (EventType::Normal, now.type_.as_str()),
            _ => return None,
        };
        let note = Some(now.message[..now.message.floor_char_boundary(MAX_NOTE)].to_owned());
        Some(Event { type_, reason: reason.to_owned(), note, action: "Reconcile".to_owned(), secondary: None })
    };
    after.iter().filter_map(transition).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn degraded(status: &str, message: &str) -> Vec<Condition> {
        let time = "2026-01-01T00:00:00Z";
        let condition = json!({"type": "Degraded", "status": status, "reason": "PodStuck", "message": message, "lastTransitionTime": time});
        vec![serde_json::from_value(condition).unwrap()]
    }

    #[test]
    fn trouble_is_recorded_when_it_begins_changes_and_ends_and_not_while_it_lasts() {
        let long = "é".repeat(MAX_NOTE);
        let course = [("False", ""), ("True", "a"), ("True", "a"), ("True", &long), ("False", ""), ("False", "")];
        let course = course.map(|(status, message)| degraded(status, message));
        let events = course.windows(2).flat_map(|pair| transitions(&pair[0], &pair[1]));
        let summary: Vec<_> =
            events.map(|it| format!("{:?} {} {}", it.type_, it.reason, it.note.unwrap().len())).collect();
        assert_eq!(summary, ["Warning PodStuck 1", "Warning PodStuck 1024", "Normal Recovered 0"]);
    }
}
