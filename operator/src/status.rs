//! What the status says of a ring. A pure function, whose words change only when the ring does.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::Resource;
use peerfill_crds::CacheClusterStatus;

use crate::cluster::Watched;
use crate::membership::{Report, Sighting};
use crate::problem::Problem;

/// A condition's reason and message.
type Cause = (&'static str, String);

/// The API's own limit is 32 KiB, and a refusal may quote a whole object.
const MAX_MESSAGE: usize = 2048;

pub fn status(
    cluster: &Watched,
    stateful_set: Option<&StatefulSet>,
    report: &Report,
    problem: Option<&Problem>,
    now: Time,
) -> CacheClusterStatus {
    let wanted = stateful_set.and_then(|set| set.spec.as_ref()?.replicas).unwrap_or(0);
    let change = stateful_set.and_then(|set| change_under_way(set, wanted, report));
    let trouble = problem.or(report.problem.as_ref()).map(|problem| (problem.reason(), problem.to_string()));
    let trouble = trouble.or_else(|| report.pods.iter().find_map(pod_trouble));
    let unready = match stateful_set {
        None => Some(("NotCreated", "there is no StatefulSet; see the Degraded condition".to_owned())),
        Some(_) if wanted == 0 => Some(("ScaledToZero", "spec.replicas is 0".to_owned())),
        Some(_) => change.clone(),
    };

    let generation = cluster.meta().generation;
    let before = cluster.status().unwrap_or_default().conditions;
    let condition = |name: &str, holds: bool, (reason, mut message): Cause| {
        let status = if holds { "True" } else { "False" };
        let unchanged = before.iter().find(|old| old.type_ == name && old.status == status);
        message.truncate(message.floor_char_boundary(MAX_MESSAGE));
        Condition {
            type_: name.to_owned(),
            status: status.to_owned(),
            reason: reason.to_owned(),
            message,
            observed_generation: generation,
            last_transition_time: unchanged.map_or(&now, |old| &old.last_transition_time).clone(),
        }
    };
    let or = |cause: Option<Cause>, reason, message: &str| cause.unwrap_or_else(|| (reason, message.to_owned()));
    let ready = report.pods.iter().filter(|seen| seen.pod.ready && seen.serving() && listed(seen, report));
    CacheClusterStatus {
        epoch: report.list.epoch.try_into().unwrap_or(i64::MAX),
        replicas: report.pods.len() as i32,
        ready_replicas: ready.count() as i32,
        selector: cluster.id().selector(),
        observed_generation: generation.unwrap_or(0),
        conditions: vec![
            condition("Ready", unready.is_none(), or(unready, "Settled", "every member is in the ring and settled")),
            condition("Progressing", change.is_some(), or(change, "AtRest", "no change is under way")),
            condition("Degraded", trouble.is_some(), or(trouble, "Healthy", "nothing needs attention")),
        ],
    }
}

fn listed(seen: &Sighting, report: &Report) -> bool {
    report.list.member(&seen.pod.name).is_some_and(|member| member.ip == seen.pod.ip)
}

fn change_under_way(set: &StatefulSet, wanted: i32, report: &Report) -> Option<Cause> {
    let count = report.pods.len();
    if count as i32 != wanted {
        return Some(("Scaling", format!("there are {count} pods, and {wanted} are wanted")));
    }
    let Some(seen) = set.status.as_ref().filter(|seen| seen.observed_generation >= set.metadata.generation) else {
        return Some(("Updating", "Kubernetes has yet to act on the StatefulSet".to_owned()));
    };
    let outdated = report.pods.iter().filter(|it| it.pod.revision != seen.update_revision).count();
    if outdated > 0 {
        return Some(("Updating", format!("{outdated} of {count} pods have yet to restart")));
    }
    let waiting = report.pods.iter().find_map(|seen| {
        let cause = match seen.status() {
            _ if seen.pod.deleting => "is being deleted",
            None => "does not answer",
            Some(status) if status.stopping => "is stopping",
            Some(_) if !listed(seen, report) && !seen.pod.apps_ready => "waits for its other containers to be ready",
            Some(_) if !listed(seen, report) => "is not listed yet",
            Some(status) if status.epoch != report.list.epoch => "does not hold the newest list yet",
            Some(status) if !status.settled => "is moving data",
            Some(_) if !seen.pod.ready => "is not ready yet",
            Some(_) => return None,
        };
        Some(("Settling", format!("{} {cause}", seen.pod.name)))
    });
    let leaver_listed = wanted > 0 && report.list.members.len() != count;
    waiting.or_else(|| leaver_listed.then(|| ("Settling", "the list still names a pod that has gone".to_owned())))
}

fn pod_trouble(seen: &Sighting) -> Option<Cause> {
    let name = &seen.pod.name;
    if let Some(cause) = seen.pod.stuck.as_ref().filter(|_| !seen.pod.deleting) {
        return Some(("PodStuck", format!("{name} does not run: {cause}; see `kubectl describe pod {name}`")));
    }
    let advice = "see its log, its node, and whether the operator may reach its peer port";
    seen.overdue().then(|| ("MemberSilent", format!("{name} does not answer; {advice}")))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use k8s_openapi::jiff::Timestamp;
    use peerfill_crds::{Member, Membership, NodeStatus};
    use serde_json::json;

    use super::*;
    use crate::cluster::tests::catalog;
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
        let pod = |name: &str| Sighting {
            pod: MemberPod { name: name.into(), revision: Some("r2".into()), ready: true, ..MemberPod::default() },
            contact: answering(7, true),
            ..Sighting::default()
        };
        let members = vec![Member::new("a", "a:1"), Member::new("b", "b:1")];
        let list = Arc::new(Membership { epoch: 7, members, ..Membership::default() });
        (serde_json::from_value(set).unwrap(), Report { list, pods: vec![pod("a"), pod("b")], problem: None })
    }

    fn at(second: i64) -> Time {
        Time(Timestamp::from_second(second).unwrap())
    }

    /// The conditions that are true, each with its reason.
    fn summary(set: Option<&StatefulSet>, report: &Report, problem: Option<&Problem>) -> String {
        let conditions = status(&catalog(json!({})), set, report, problem, at(0)).conditions;
        let holding =
            conditions.iter().filter(|it| it.status == "True").map(|it| format!("{}:{}", it.type_, it.reason));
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
        let cases: [(Change, &str); 11] = [
            (|_, report| report.pods.truncate(1), "Progressing:Scaling"),
            (|set, _| set.metadata.generation = Some(3), "Progressing:Updating"),
            (|_, report| report.pods[1].pod.revision = Some("r1".into()), "Progressing:Updating"),
            (|_, report| report.pods[1].contact = answering(6, true), "Progressing:Settling"),
            (|_, report| report.pods[1].contact = answering(7, false), "Progressing:Settling"),
            (|_, report| report.pods[1].pod.ready = false, "Progressing:Settling"),
            (|_, report| report.pods[1].pod.deleting = true, "Progressing:Settling"),
            (|_, report| report.pods[1].pod.ip = "192.0.2.1".parse().ok(), "Progressing:Settling"),
            (|_, report| Arc::make_mut(&mut report.list).members.push(Member::new("c", "c:1")), "Progressing:Settling"),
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
    fn a_ring_of_none_is_not_ready_and_not_in_trouble() {
        let (mut set, mut report) = sound_ring();
        set.spec.as_mut().unwrap().replicas = Some(0);
        report.pods.clear();
        assert_eq!(summary(Some(&set), &report, None), "");
    }

    #[test]
    fn a_bad_spec_degrades_a_ring_that_stays_ready() {
        let ((set, report), problem) = (sound_ring(), Problem::InvalidSpec("é".repeat(MAX_MESSAGE)));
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
        assert_eq!(conditions.into_iter().map(|it| it.last_transition_time).collect::<Vec<_>>(), [at(2), at(2), at(1)]);
    }
}
