//! Why a pod is not made or does not start, where only an Event of Kubernetes' says: a quota, a Pod Security level, a
//! missing Secret or volume.

use std::time::{Duration, Instant};

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Event;
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};

use crate::cluster::ClusterId;
use crate::membership::Report;
use crate::problem::ask;

/// A sound pod is past both stages sooner than this. Each further wait is twice as long.
const FIRST_WAIT: Duration = Duration::from_secs(5);
const LAST_WAIT: Duration = Duration::from_secs(60);

pub struct Inquiry {
    api: Api<Event>,
    open: Option<Case>,
}

struct Case {
    subject: Subject,
    wait: Duration,
    due: Instant,
    finding: Option<String>,
}

#[derive(PartialEq)]
struct Subject {
    uid: String,
    /// An edit may have been the remedy.
    generation: Option<i64>,
    symptom: String,
}

impl Inquiry {
    pub fn new(client: &Client, id: &ClusterId) -> Self {
        Self { api: Api::namespaced(client.clone(), &id.namespace), open: None }
    }

    /// How long until [`Self::obstacle`] should be called again, if it should.
    pub fn rest(&self) -> Option<Duration> {
        self.open.as_ref().map(|case| case.due.saturating_duration_since(Instant::now()).max(Duration::from_secs(1)))
    }

    pub async fn obstacle(&mut self, set: Option<&StatefulSet>, report: &Report) -> Option<&str> {
        let subject = set.and_then(|set| subject(set, report));
        self.open.take_if(|case| Some(&case.subject) != subject.as_ref());
        let new = Case { subject: subject?, wait: FIRST_WAIT, due: Instant::now() + FIRST_WAIT, finding: None };
        let case = self.open.get_or_insert(new);
        if case.due <= Instant::now() {
            case.wait = LAST_WAIT.min(2 * case.wait);
            case.due = Instant::now() + case.wait;
            let warnings =
                ListParams::default().fields(&format!("involvedObject.uid={},type=Warning", case.subject.uid));
            match ask("read Events", self.api.list(&warnings.limit(100))).await {
                // An Event expires, and its cause may not have.
                Ok(events) => case.finding = explain(&case.subject, events.items).or(case.finding.take()),
                Err(problem) => tracing::info!(namespace = self.api.namespace(), "{problem}"),
            }
        }
        case.finding.as_deref()
    }
}

fn subject(set: &StatefulSet, report: &Report) -> Option<Subject> {
    if (report.pods.len() as i32) < set.spec.as_ref()?.replicas? {
        return Some(Subject {
            uid: set.uid()?,
            generation: set.metadata.generation,
            symptom: "a pod cannot be made".to_owned(),
        });
    }
    let mut pods = report.pods.iter().map(|seen| &seen.pod);
    let pod = pods.find(|pod| pod.node.is_some() && pod.ip.is_none() && !pod.deleting)?;
    Some(Subject { uid: pod.uid.clone(), generation: None, symptom: format!("{} cannot start", pod.name) })
}

fn explain(subject: &Subject, events: Vec<Event>) -> Option<String> {
    // A pod that has a node is past whatever the scheduler said of it.
    let events = events.into_iter().filter(|event| event.reason.as_deref() != Some("FailedScheduling"));
    let cause = events.max_by_key(|event| event.last_timestamp.clone())?.message?;
    Some(format!("{}: {cause}; mend that, or spec.podTemplate, and Kubernetes tries again", subject.symptom))
}
