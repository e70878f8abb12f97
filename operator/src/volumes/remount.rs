//! The rolling update that Kubernetes cannot do: the one that gives running pods a claim.
//!
//! The StatefulSet's controller tries to add the volume to such a pod in place, is refused, and gets no further. It
//! then replaces no pod, and may make none with a higher ordinal. So the operator deletes them, lowest first.

use k8s_openapi::api::apps::v1::StatefulSet;

use crate::membership::{Observation, Report};
use crate::pods::MemberPod;

/// The pod to delete now.
pub(super) fn next<'a>(set: &StatefulSet, report: &'a Report) -> Option<&'a MemberPod> {
    let spec = set.spec.as_ref().filter(|_| set.metadata.deletion_timestamp.is_none())?;
    let volume = spec.volume_claim_templates.as_ref()?.first()?.metadata.name.as_ref()?;
    let replicas = spec.replicas?;
    let status = set.status.as_ref().filter(|status| status.observed_generation >= set.metadata.generation)?;
    let wanted = || report.pods.iter().filter(|seen| i64::from(seen.pod.ordinal) < replicas.into());
    let lacks_claim = |pod: &MemberPod| pod.claim != Some(format!("{volume}-{}", pod.name));
    wanted().find(|seen| lacks_claim(&seen.pod))?;

    // Any outdated pod, or one that was replaced from a bad spec would hold up the spec that mends it.
    let outdated = wanted().filter(|seen| lacks_claim(&seen.pod) || seen.pod.revision != status.update_revision);
    let next = outdated.min_by_key(|seen| seen.pod.ordinal).filter(|seen| !seen.pod.deleting)?;
    let is_settled =
        |seen: &Observation| seen.status().is_some_and(|it| it.settled && it.epoch == report.membership.epoch);
    let is_back = |seen: &&Observation| seen.pod.ready && seen.serving() && report.in_ring(seen);
    let back = wanted().filter(|seen| seen.pod.ordinal < next.pod.ordinal).filter(is_back).count();
    let at_rest = report.pods.iter().all(|seen| seen.status().is_none() || (seen.serving() && is_settled(seen)));
    // A pod that does not run has nothing to hand over, and may be what keeps the others unsettled.
    (back == next.pod.ordinal as usize && (at_rest || next.pod.stuck.is_some())).then_some(&next.pod)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use peerfill_crds::{Member, Membership, NodeStatus};
    use serde_json::json;

    use super::*;
    use crate::membership::Contact;

    fn answering(settled: bool) -> Contact {
        Contact::Answering(NodeStatus { epoch: 7, settled, ..NodeStatus::default() })
    }

    /// Of three pods, the first has been replaced.
    fn next_after(change: fn(&mut Vec<Observation>)) -> Option<u32> {
        let set = json!({
            "metadata": {"generation": 1},
            "spec": {"replicas": 3, "volumeClaimTemplates": [{"metadata": {"name": "disk"}}]},
            "status": {"observedGeneration": 1, "updateRevision": "new"},
        });
        let pod = |ordinal| Observation {
            pod: MemberPod { name: format!("p-{ordinal}"), ordinal, ready: true, ..MemberPod::default() },
            contact: answering(true),
            ..Observation::default()
        };
        let mut pods: Vec<_> = (0..3).map(pod).collect();
        let members = pods.iter().map(|seen| Member::new(&seen.pod.name, "a:1")).collect();
        pods[0].pod.claim = Some("disk-p-0".into());
        pods[0].pod.revision = Some("new".into());
        change(&mut pods);
        let report = Report {
            membership: Arc::new(Membership { epoch: 7, members, ..Membership::default() }),
            pods,
            problem: None,
        };
        next(&serde_json::from_value(set).unwrap(), &report).map(|pod| pod.ordinal)
    }

    #[test]
    fn pods_go_lowest_first_and_each_once_the_last_is_back_and_the_ring_at_rest() {
        assert_eq!(next_after(|_| {}), Some(1));
        assert_eq!(next_after(|pods| drop(pods.remove(0))), None);
        assert_eq!(next_after(|pods| pods[0].pod.ready = false), None);
        assert_eq!(next_after(|pods| pods[1].pod.deleting = true), None);
        assert_eq!(next_after(|pods| pods[2].pod.deleting = true), None);
        assert_eq!(next_after(|pods| pods[2].contact = answering(false)), None);
    }

    #[test]
    fn neither_a_missing_later_pod_nor_a_bad_revision_holds_it_up() {
        assert_eq!(next_after(|pods| pods.truncate(2)), Some(1));
        assert_eq!(
            next_after(|pods| {
                pods[0].pod.revision = Some("bad".into());
                pods[0].pod.ready = false;
                pods[0].contact = Contact::Untried;
            }),
            Some(0)
        );
    }

    #[test]
    fn once_every_pod_has_its_claim_the_rest_is_left_to_kubernetes() {
        let give_claims = |pods: &mut Vec<Observation>| {
            pods.iter_mut().for_each(|seen| seen.pod.claim = Some(format!("disk-{}", seen.pod.name)));
        };
        assert_eq!(next_after(give_claims), None);
    }
}
