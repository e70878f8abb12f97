use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use peerfill_crds::{Member, Membership, NodeStatus};
use serde_json::json;

use super::*;
use crate::cluster::tests::catalog;
use crate::loss::LossCause;
use crate::membership::Contact;
use crate::pods::MemberPod;

fn answering(epoch: u64, settled: bool) -> Contact {
    Contact::Answering(NodeStatus { epoch, settled, ..NodeStatus::default() })
}

fn sound_ring() -> (StatefulSet, Report) {
    let set = json!({
        "metadata": {"generation": 2},
        "spec": {"replicas": 2},
        "status": {"observedGeneration": 2, "updateRevision": "r2"},
    });
    let pod = |name: &str| Observation {
        pod: MemberPod { name: name.into(), revision: Some("r2".into()), ready: true, ..MemberPod::default() },
        contact: answering(7, true),
        ..Observation::default()
    };
    let members = vec![Member::new("a", "a:1"), Member::new("b", "b:1")];
    let membership = Arc::new(Membership { epoch: 7, members, ..Membership::default() });
    (serde_json::from_value(set).unwrap(), Report { membership, pods: vec![pod("a"), pod("b")], problem: None })
}

fn at(second: i64) -> Time {
    Time(Timestamp::from_second(second).unwrap())
}

fn status(
    cluster: &Watched,
    set: Option<&StatefulSet>,
    report: &Report,
    problem: Option<&Problem>,
    now: Time,
) -> CacheClusterStatus {
    let applied = &Applied { settings: Some("new".into()), upgrade: None };
    super::status(
        cluster,
        &Findings {
            stateful_set: set,
            applied,
            report,
            problem,
            obstacle: None,
            short_claim: None,
            clients: None,
            release: &Release::of("old"),
        },
        now,
    )
}

fn holding(settings: &str, failing_groups: &[&str]) -> Contact {
    let trouble = |group: &&str| OriginTrouble { group: (*group).into(), cause: "refused".into() };
    let settings = Some(settings.into());
    let origin_trouble = failing_groups.iter().map(trouble).collect();
    Contact::Answering(NodeStatus { epoch: 7, settled: true, settings, origin_trouble, ..NodeStatus::default() })
}

#[test]
fn clients_get_the_members_image_only_once_the_ring_is_ready_and_their_trouble_is_kept_until_they_are_counted() {
    let (mut set, mut report) = sound_ring();
    set.spec.as_mut().unwrap().template =
        serde_json::from_value(json!({"spec": {"containers": [{"name": "peerfill", "image": "new"}]}})).unwrap();
    let status_of = |cluster: &Watched, report: &Report, clients| {
        let findings = Findings {
            stateful_set: Some(&set),
            applied: &Applied::default(),
            report,
            problem: None,
            obstacle: None,
            short_claim: None,
            clients,
            release: &Release::of("old"),
        };
        super::status(cluster, &findings, at(1))
    };
    let counts = ClientCounts { running: 2, outdated: 1, missing: 0 };
    let census = Census { counts, trouble: Some(("ClientsOutdated", "one".into())) };
    let ready = status_of(&catalog(json!({})), &report, Some(census));
    assert_eq!((&*ready.reason, &*ready.client_defaults.as_ref().unwrap().image), ("ClientsOutdated", "new"));

    let cluster = serde_json::from_value(json!({"metadata": {"generation": 4}, "status": ready})).unwrap();
    let uncounted = status_of(&cluster, &report, None);
    assert_eq!((uncounted.clients, uncounted.conditions), (Some(counts), ready.conditions));

    report.pods[0].pod.revision = Some("r1".into());
    assert_eq!(status_of(&catalog(json!({})), &report, None).client_defaults.unwrap().image, "old");
}

#[test]
fn a_failing_origin_degrades_a_ring_that_stays_ready_unless_the_pod_is_about_to_be_replaced() {
    let (set, mut report) = sound_ring();
    report.pods[1].contact = holding("new", &["default"]);
    assert_eq!(summary(Some(&set), &report, None), "Ready:Settled Degraded:OriginFailing");
    report.pods[1].pod.revision = Some("r1".into());
    assert_eq!(summary(Some(&set), &report, None), "Progressing:Updating");
}

#[test]
fn a_port_that_a_member_cannot_open_degrades_a_ring_that_stays_ready() {
    let (set, mut report) = sound_ring();
    let Contact::Answering(status) = &mut report.pods[1].contact else { panic!("a sound pod answers") };
    status.problems.push("the node cannot listen on the proxyPort 8081".into());
    assert_eq!(summary(Some(&set), &report, None), "Ready:Settled Degraded:SettingsNotFollowed");
}

/// The conditions that are true, each with its reason.
fn summary(set: Option<&StatefulSet>, report: &Report, problem: Option<&Problem>) -> String {
    let conditions = status(&catalog(json!({})), set, report, problem, at(0)).conditions;
    let holding = conditions.iter().filter(|it| it.status == "True").map(|it| format!("{}:{}", it.type_, it.reason));
    holding.collect::<Vec<_>>().join(" ")
}

#[test]
fn a_sound_ring_is_ready_and_counted() {
    let (set, report) = sound_ring();
    assert_eq!(summary(Some(&set), &report, None), "Ready:Settled");
    let status = status(&catalog(json!({})), Some(&set), &report, None, at(0));
    assert_eq!((status.epoch, status.replicas, status.ready_replicas, status.observed_generation), (7, 2, 2, 4));
    assert_eq!(status.selector, "peerfill.dev/member-of=catalog");
}

#[test]
fn each_shortfall_keeps_a_ring_from_being_ready() {
    type Change = fn(&mut StatefulSet, &mut Report);
    let cases: [(Change, &str); 14] = [
        (|set, _| set.metadata.deletion_timestamp = Some(at(0)), "Progressing:Updating"),
        (
            |_, report| {
                report.pods[1].contact = Contact::Refusing { overdue: true };
                report.pods[1].pod.opening = true;
            },
            "Progressing:Settling",
        ),
        (|_, report| report.pods[1].contact = holding("old", &[]), "Progressing:Reconfiguring"),
        (|_, report| report.pods.truncate(1), "Progressing:Scaling"),
        (|set, _| set.metadata.generation = Some(3), "Progressing:Updating"),
        (|_, report| report.pods[1].pod.revision = Some("r1".into()), "Progressing:Updating"),
        (|_, report| report.pods[1].contact = answering(6, true), "Progressing:Settling"),
        (|_, report| report.pods[1].contact = answering(7, false), "Progressing:Settling"),
        (|_, report| report.pods[1].pod.ready = false, "Progressing:Settling"),
        (|_, report| report.pods[1].pod.deleting = true, "Progressing:Settling"),
        (|_, report| report.pods[1].pod.ip = "192.0.2.1".parse().ok(), "Progressing:Settling"),
        (
            |_, report| Arc::make_mut(&mut report.membership).members.push(Member::new("c", "c:1")),
            "Progressing:Settling",
        ),
        (
            |_, report| report.pods[1].contact = Contact::Silent { overdue: true },
            "Progressing:Settling Degraded:MemberSilent",
        ),
        (
            |_, report| {
                report.pods[1].contact = Contact::Untried;
                report.pods[1].pod.stuck = Some("it fits on no node".into());
            },
            "Progressing:Settling Degraded:PodStuck",
        ),
    ];
    for (index, (change, expected)) in cases.into_iter().enumerate() {
        let (mut set, mut report) = sound_ring();
        change(&mut set, &mut report);
        assert_eq!(summary(Some(&set), &report, None), expected, "case {index}");
    }
}

#[test]
fn every_lost_member_is_named_and_only_a_loss_that_needs_attention_degrades_the_ring() {
    let (set, mut report) = sound_ring();
    Arc::make_mut(&mut report.membership).members.pop();
    report.pods[1].lost = Some(LossCause::Exited);
    assert_eq!(summary(Some(&set), &report, None), "Progressing:Settling MemberLost:Exited");
    report.pods[1].held_back = Some(Duration::from_secs(10));
    assert_eq!(summary(Some(&set), &report, None), "Progressing:Settling Degraded:MemberHeldBack MemberLost:Exited");
    report.pods[1].app_down = true;
    assert_eq!(summary(Some(&set), &report, None), "Progressing:Settling Degraded:AppNotReady MemberLost:Exited");
    report.pods[0].lost = Some(LossCause::Silent);
    assert_eq!(lost_members(&report), Some(("Silent", "a stopped answering; b exited".to_owned())));
}

#[test]
fn a_ring_of_none_is_not_ready_and_not_in_trouble() {
    let (mut set, mut report) = sound_ring();
    set.spec.as_mut().unwrap().replicas = Some(0);
    report.pods.clear();
    assert_eq!(summary(Some(&set), &report, None), "");
}

#[test]
fn a_bad_spec_degrades_a_ring_that_stays_ready() {
    let (set, report) = sound_ring();
    let problem = Problem::InvalidSpec("é".repeat(MAX_MESSAGE));
    assert_eq!(summary(Some(&set), &report, Some(&problem)), "Ready:Settled Degraded:InvalidSpec");
    assert_eq!(summary(None, &Report::default(), Some(&problem)), "Degraded:InvalidSpec");
}

#[test]
fn a_condition_keeps_its_time_until_it_turns() {
    let (set, mut report) = sound_ring();
    let first = status(&catalog(json!({})), Some(&set), &report, None, at(1));
    let metadata = catalog(json!({})).meta().clone();
    let cluster = serde_json::from_value(json!({"metadata": metadata, "status": first})).unwrap();
    assert_eq!(status(&cluster, Some(&set), &report, None, at(2)), first);

    report.pods[0].pod.ready = false;
    let conditions = status(&cluster, Some(&set), &report, None, at(2)).conditions;
    assert_eq!(
        conditions.into_iter().map(|it| it.last_transition_time).collect::<Vec<_>>(),
        [at(2), at(2), at(1), at(1), at(1), at(1)]
    );
}
