//! What Kubernetes says of the member pods.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use k8s_openapi::api::core::v1::{ContainerState, ContainerStatus, Pod, PodStatus};
use kube::ResourceExt;
use kube::runtime::watcher::Event;
use tokio::sync::watch;

use crate::cluster::ClusterId;
use crate::names::{CONTAINER, DISK_VOLUME, MEMBER_OF};

/// The little of a pod that matters here.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MemberPod {
    pub name: String,
    pub uid: String,
    pub ordinal: u32,
    /// The claim of its disk.
    pub claim: Option<String>,
    /// The member runs, and has yet to open its disk.
    pub opening: bool,
    /// The member's process has ended, and no new one has started. The news of a new one comes a second or so late.
    pub exited: bool,
    /// How often the member's container was started again.
    pub restarts: u32,
    /// None before the pod has one, and once its containers have ended for good.
    pub ip: Option<IpAddr>,
    pub node: Option<String>,
    pub revision: Option<String>,
    pub deleting: bool,
    pub ready: bool,
    /// Every container beside the member's own is ready.
    pub apps_ready: bool,
    /// Why it does not run, where waiting is unlikely to help.
    pub stuck: Option<String>,
}

impl MemberPod {
    /// None for a pod that bears the label but is not of the cluster's StatefulSet, such as a debugging copy.
    fn of(pod: &Pod) -> Option<(ClusterId, Self)> {
        let id = ClusterId { namespace: pod.namespace()?, name: pod.labels().get(MEMBER_OF)?.clone() };
        let ordinal = pod.metadata.name.as_ref()?.strip_prefix(&id.child_name())?.strip_prefix('-')?;
        let spec = pod.spec.as_ref()?;
        let no_status = PodStatus::default();
        let status = pod.status.as_ref().unwrap_or(&no_status);
        let ended = matches!(status.phase.as_deref(), Some("Succeeded" | "Failed"));
        let is_ready = |name: &str| status.container_statuses.iter().flatten().any(|it| it.name == name && it.ready);
        let disk = spec.volumes.iter().flatten().find(|volume| volume.name.starts_with(DISK_VOLUME));
        let claim = disk.and_then(|volume| Some(volume.persistent_volume_claim.as_ref()?.claim_name.clone()));
        let own = containers(status).find(|it| it.name == CONTAINER);
        let is_running = |it: &ContainerStatus| it.state.as_ref().is_some_and(|state| state.running.is_some());
        let member = Self {
            ordinal: ordinal.parse().ok()?,
            opening: claim.is_some() && own.is_some_and(|it| is_running(it) && it.started == Some(false)),
            exited: own.is_some_and(has_exited),
            restarts: own.map_or(0, |it| it.restart_count.unsigned_abs()),
            name: pod.name_any(),
            uid: pod.uid()?,
            ip: status.pod_ip.as_ref().and_then(|ip| ip.parse().ok()).filter(|_| !ended),
            node: spec.node_name.clone(),
            revision: pod.labels().get("controller-revision-hash").cloned(),
            deleting: pod.metadata.deletion_timestamp.is_some(),
            ready: status.conditions.iter().flatten().any(|it| it.type_ == "Ready" && it.status == "True"),
            apps_ready: spec.containers.iter().all(|it| it.name == CONTAINER || is_ready(&it.name)),
            stuck: stuck(status, claim.as_deref()),
            claim,
        };
        Some((id, member))
    }
}

fn containers(status: &PodStatus) -> impl Iterator<Item = &ContainerStatus> {
    status.init_container_statuses.iter().chain(&status.container_statuses).flatten()
}

fn has_exited(container: &ContainerStatus) -> bool {
    let has_ended = |state: &Option<ContainerState>| state.as_ref().is_some_and(|state| state.terminated.is_some());
    // The kubelet may skip the state between two runs, and the next run may take long to open its disk.
    has_ended(&container.state) || (has_ended(&container.last_state) && container.started == Some(false))
}

/// The cause, and what to do.
fn stuck(status: &PodStatus, claim: Option<&str>) -> Option<String> {
    if let Some(verdict) = status.conditions.iter().flatten().find(|it| it.reason.as_deref() == Some("Unschedulable")) {
        // What follows the first sentence is the scheduler's own affair.
        let cause = verdict.message.as_deref().and_then(|message| message.split(". ").next()).unwrap_or_default();
        let says = |words: &[&str]| words.iter().any(|word| cause.to_lowercase().contains(word));
        let advice = match claim {
            // A sound claim is unbound for a while too. Its own Events tell the two apart.
            Some(_) if says(&["unbound immediate", "\" not found", "\" is being deleted"]) => return None,
            Some(claim) if says(&["volume", "storage"]) => format!(
                "provide a volume, or change spec.storage or spec.cache.disk.size; if its volume is on a node that is \
                 permanently gone, delete the claim {claim} and the pod"
            ),
            _ => "add a node, or request fewer resources in spec.cache.memory or spec.podTemplate".to_owned(),
        };
        return Some(format!("it cannot be scheduled on any node ({cause}); {advice}"));
    }
    containers(status).find_map(|container| {
        let waiting = container.state.as_ref()?.waiting.as_ref()?;
        let last_end = container.last_state.as_ref().and_then(|state| state.terminated.as_ref());
        // One text for the reasons that alternate, or the status would be rewritten at each turn.
        let cause = match (waiting.reason.as_deref()?, last_end) {
            ("ContainerCreating" | "PodInitializing", _) => return None,
            ("ErrImagePull" | "ImagePullBackOff" | "ErrImageNeverPull" | "InvalidImageName", _) => format!(
                "cannot pull its image {}; correct the name, or set imagePullSecrets in spec.podTemplate",
                container.image
            ),
            ("CrashLoopBackOff", Some(end)) if end.reason.as_deref() == Some("OOMKilled") => {
                "runs out of memory; raise its limit in spec.podTemplate".to_owned()
            }
            ("CrashLoopBackOff", Some(end)) => format!("keeps exiting with code {}; check its log", end.exit_code),
            (reason, _) => format!("cannot start: {}", waiting.message.as_deref().unwrap_or(reason)),
        };
        Some(format!("its container {} {cause}", container.name))
    })
}

/// One cluster's pods, by name.
pub(crate) type Pods = BTreeMap<String, MemberPod>;

/// Every cluster's pods. A cluster's subscriber wakes only for a change to its own.
#[derive(Default)]
pub(crate) struct PodIndex {
    clusters: HashMap<ClusterId, watch::Sender<Pods>>,
    /// A list that is still arriving. Showing half of it would make the other pods look deleted.
    listing: HashMap<ClusterId, Pods>,
}

impl PodIndex {
    pub(crate) fn subscribe(&mut self, id: &ClusterId) -> watch::Receiver<Pods> {
        self.clusters.entry(id.clone()).or_default().subscribe()
    }

    pub(crate) fn apply(&mut self, event: Event<Pod>) {
        match event {
            Event::Init => self.listing.clear(),
            Event::InitApply(pod) => {
                if let Some((id, pod)) = MemberPod::of(&pod) {
                    self.listing.entry(id).or_default().insert(pod.name.clone(), pod);
                }
            }
            Event::InitDone => {
                for (id, pods) in &self.clusters {
                    pods.send_replace(self.listing.remove(id).unwrap_or_default());
                }
                self.clusters.extend(self.listing.drain().map(|(id, pods)| (id, watch::Sender::new(pods))));
            }
            Event::Apply(pod) => {
                if let Some((id, pod)) = MemberPod::of(&pod) {
                    let pods = self.clusters.entry(id).or_default();
                    pods.send_if_modified(|pods| pods.insert(pod.name.clone(), pod.clone()) != Some(pod));
                }
            }
            Event::Delete(pod) => {
                if let Some((id, pod)) = MemberPod::of(&pod) {
                    self.clusters.entry(id).or_default().send_if_modified(|pods| pods.remove(&pod.name).is_some());
                }
            }
        }
    }

    /// Forgets the clusters that have neither a pod nor a subscriber.
    pub(crate) fn sweep(&mut self) {
        self.clusters.retain(|_, pods| !pods.is_closed() || !pods.borrow().is_empty());
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn pod(name: &str, status: Value) -> Pod {
        serde_json::from_value(json!({
            "metadata": {"name": name, "namespace": "shop", "uid": name, "labels": {MEMBER_OF: "catalog"}},
            "spec": {"containers": [{"name": "peerfill"}, {"name": "app"}]},
            "status": status,
        }))
        .unwrap()
    }

    fn facts(status: Value) -> MemberPod {
        MemberPod::of(&pod("catalog-peerfill-0", status)).unwrap().1
    }

    #[test]
    fn only_the_containers_beside_the_member_count_as_its_apps() {
        let ready = |member: bool, app: bool| {
            let statuses = json!([{"name": "peerfill", "ready": member}, {"name": "app", "ready": app}]);
            facts(json!({"containerStatuses": statuses})).apps_ready
        };
        assert!(ready(false, true) && !ready(true, false) && !facts(json!({})).apps_ready);
    }

    #[test]
    fn a_member_has_exited_from_the_end_of_one_run_until_the_next_has_started() {
        let ended = json!({"terminated": {"exitCode": 137}});
        let running = json!({"running": {}});
        let waiting = json!({"waiting": {"reason": "CrashLoopBackOff"}});
        for (name, state, last, started, exited) in [
            ("peerfill", &running, &Value::Null, false, false),
            ("peerfill", &ended, &Value::Null, false, true),
            ("peerfill", &waiting, &ended, false, true),
            ("peerfill", &running, &ended, false, true),
            ("peerfill", &running, &ended, true, false),
            ("app", &ended, &Value::Null, false, false),
        ] {
            let container = json!({"name": name, "state": state, "lastState": last, "started": started});
            for list in ["containerStatuses", "initContainerStatuses"] {
                assert_eq!(facts(json!({list: [container]})).exited, exited, "{container}");
            }
        }
    }

    #[test]
    fn a_pod_that_has_ended_no_longer_has_its_address() {
        assert_eq!(facts(json!({"phase": "Running", "podIP": "fd00::7"})).ip, "fd00::7".parse().ok());
        assert_eq!(facts(json!({"phase": "Failed", "podIP": "fd00::7"})).ip, None);
    }

    #[test]
    fn a_pod_is_stuck_when_it_waits_for_more_than_its_start() {
        let waiting = |reason: &str| {
            facts(json!({"containerStatuses": [{"name": "app", "image": "shop:2", "state": {"waiting": {"reason": reason}}}]})).stuck
        };
        assert_eq!(waiting("ContainerCreating"), None);
        assert!(waiting("ImagePullBackOff").unwrap().starts_with("its container app cannot pull its image shop:2;"));
        assert_eq!(waiting("ErrImagePull"), waiting("ImagePullBackOff"));
    }

    #[test]
    fn a_pod_that_only_waits_for_its_claim_is_not_stuck_and_one_that_finds_no_volume_is() {
        let verdict = |message: &str| {
            let status =
                json!({"conditions": [{"type": "PodScheduled", "reason": "Unschedulable", "message": message}]});
            stuck(&serde_json::from_value(status).unwrap(), Some("mine"))
        };
        assert_eq!(verdict("0/3 nodes are available: pod has unbound immediate PersistentVolumeClaims. More"), None);
        assert!(verdict("1 node(s) didn't match PersistentVolume's node affinity").unwrap().contains("the claim mine"));
        assert!(verdict("3 Insufficient cpu").unwrap().contains("add a node"));
    }

    #[test]
    fn a_new_listing_replaces_the_pods_only_once_it_is_whole_and_takes_no_stranger() {
        let mut index = PodIndex::default();
        let pods = index.subscribe(&ClusterId { namespace: "shop".into(), name: "catalog".into() });
        let names = || pods.borrow().keys().cloned().collect::<Vec<_>>();
        index.apply(Event::Apply(pod("catalog-peerfill-0", json!({}))));
        index.apply(Event::Init);
        index.apply(Event::InitApply(pod("catalog-peerfill-1", json!({}))));
        index.apply(Event::InitApply(pod("catalog-peerfill-1-debug", json!({}))));
        assert_eq!(names(), ["catalog-peerfill-0"]);
        index.apply(Event::InitDone);
        assert_eq!(names(), ["catalog-peerfill-1"]);
    }
}
