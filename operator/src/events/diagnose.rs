//! Why a pod is not made or does not start, where only an Event of Kubernetes' says: a quota, a Pod Security level, a
//! missing Secret or volume.

use std::time::{Duration, Instant};

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Event;
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};

use crate::api::call_api;
use crate::cluster::ClusterId;
use crate::membership::Report;
use crate::volumes::Unbound;

/// A sound pod is past both stages sooner than this. Each further wait is twice as long.
const FIRST_WAIT: Duration = Duration::from_secs(5);
const LAST_WAIT: Duration = Duration::from_secs(60);

pub(crate) struct Diagnoser {
    api: Api<Event>,
    open: Option<Diagnosis>,
}

struct Diagnosis {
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
    stage: Stage,
}

/// What Kubernetes has yet to provide.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Volume,
    Pod,
}

impl Diagnoser {
    pub(crate) fn new(client: &Client, id: &ClusterId) -> Self {
        Self { api: Api::namespaced(client.clone(), &id.namespace), open: None }
    }

    /// How long until [`Self::obstacle`] should be called again, if it should.
    pub(crate) fn next_due(&self) -> Option<Duration> {
        self.open
            .as_ref()
            .map(|diagnosis| diagnosis.due.saturating_duration_since(Instant::now()).max(Duration::from_secs(1)))
    }

    pub(crate) async fn obstacle(
        &mut self,
        set: Option<&StatefulSet>,
        report: &Report,
        unbound: &[Unbound],
    ) -> Option<&str> {
        let subject = set.and_then(|set| unbound_claim(report, unbound).or_else(|| subject(set, report)));
        self.open.take_if(|diagnosis| Some(&diagnosis.subject) != subject.as_ref());
        let new = Diagnosis { subject: subject?, wait: FIRST_WAIT, due: Instant::now() + FIRST_WAIT, finding: None };
        let diagnosis = self.open.get_or_insert(new);
        if diagnosis.due <= Instant::now() {
            diagnosis.wait = LAST_WAIT.min(2 * diagnosis.wait);
            diagnosis.due = Instant::now() + diagnosis.wait;
            let its_own = ListParams::default().fields(&format!("involvedObject.uid={}", diagnosis.subject.uid));
            let only_warnings =
                ListParams::default().fields(&format!("involvedObject.uid={},type=Warning", diagnosis.subject.uid));
            let params = match diagnosis.subject.stage {
                Stage::Volume => its_own,
                Stage::Pod => only_warnings,
            };
            match call_api("read Events", self.api.list(&params.limit(100))).await {
                // An Event expires, and its cause may not have.
                Ok(events) => diagnosis.finding = explain(diagnosis, events.items).or(diagnosis.finding.take()),
                Err(problem) => tracing::info!(namespace = self.api.namespace(), "{problem}"),
            }
        }
        diagnosis.finding.as_deref()
    }
}

fn unbound_claim(report: &Report, unbound: &[Unbound]) -> Option<Subject> {
    let awaited = |claim: &&Unbound| report.pods.iter().any(|seen| seen.pod.claim.as_ref() == Some(&claim.name));
    let Unbound { name, uid } = unbound.iter().find(awaited)?;
    let symptom = format!("the claim {name} is not bound to a volume");
    Some(Subject { uid: uid.clone(), generation: None, symptom, stage: Stage::Volume })
}

fn subject(set: &StatefulSet, report: &Report) -> Option<Subject> {
    if (report.pods.len() as i32) < set.spec.as_ref()?.replicas? {
        return Some(Subject {
            uid: set.uid()?,
            generation: set.metadata.generation,
            symptom: "a pod cannot be created".to_owned(),
            stage: Stage::Pod,
        });
    }
    let mut pods = report.pods.iter().map(|seen| &seen.pod);
    let pod = pods.find(|pod| pod.node.is_some() && pod.ip.is_none() && !pod.deleting)?;
    Some(Subject {
        uid: pod.uid.clone(),
        generation: None,
        symptom: format!("{} cannot start", pod.name),
        stage: Stage::Pod,
    })
}

fn explain(diagnosis: &Diagnosis, events: Vec<Event>) -> Option<String> {
    let is_warning = |event: &Event| event.type_.as_deref() == Some("Warning");
    let explains = |event: &Event| match event.reason.as_deref() {
        // A pod that has a node is past whatever the scheduler said of it, and one that lacks its claim gets replaced.
        Some("FailedScheduling" | "FailedUpdate") => false,
        // No warning comes for a claim that has no class, or whose provisioner is absent and not just slow.
        Some("FailedBinding") => true,
        Some("ExternalProvisioning") => diagnosis.wait == LAST_WAIT,
        _ => is_warning(event),
    };
    let events = events.into_iter().filter(explains);
    let cause = events.max_by_key(|event| (is_warning(event), event.last_timestamp.clone()))?.message?;
    let Subject { symptom, stage, .. } = &diagnosis.subject;
    if let Some(field) = refused_amount(&cause) {
        let for_all = format!(", or the chart's members.resources.{field} for every cache");
        return Some(format!(
            "{symptom}: {cause}; set resources.{field} of the container in spec.podTemplate{}",
            if field.ends_with("cpu") { &for_all } else { "" }
        ));
    }
    let suspect = match stage {
        Stage::Volume => "spec.storage",
        Stage::Pod => "spec.podTemplate",
    };
    Some(format!("{symptom}: {cause}; fix this or change {suspect}, and Kubernetes will retry"))
}

/// The field of a container's resources that a LimitRange or a ResourceQuota has refused, by Kubernetes' own words.
fn refused_amount(message: &str) -> Option<&'static str> {
    let fields = [
        ("must specify limits.cpu", "limits.cpu"),
        ("minimum cpu usage", "requests.cpu"),
        ("maximum cpu usage", "limits.cpu"),
        ("cpu max limit to request ratio", "limits.cpu"),
        ("minimum memory usage", "requests.memory"),
        ("maximum memory usage", "limits.memory"),
    ];
    fields.into_iter().find(|(words, _)| message.contains(words)).map(|(_, field)| field)
}
