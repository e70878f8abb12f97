//! What the status says of a ring. A pure function, whose words change only when the ring does.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::Resource;
use peerfill_crds::{CacheClusterStatus, ClientCounts, OriginTrouble};

use crate::children::{Release, image_of};
use crate::clients::Census;
use crate::cluster::Watched;
use crate::membership::{Observation, Report};
use crate::names::{CLIENTS_DEGRADED, RESTART};
use crate::problem::Problem;

/// A condition's reason and message.
type Cause = (&'static str, String);

/// The API's own limit is 32 KiB, and a refusal may quote a whole object.
const MAX_MESSAGE: usize = 2048;

/// What the last pass that got so far gave the ring.
#[derive(Default)]
pub(crate) struct Applied {
    /// The digest of the settings file.
    pub settings: Option<String>,
    /// The operator's image, if the members keep an earlier template.
    pub upgrade: Option<String>,
}

pub(crate) struct Findings<'a> {
    pub stateful_set: Option<&'a StatefulSet>,
    pub applied: &'a Applied,
    pub report: &'a Report,
    pub problem: Option<&'a Problem>,
    /// What Kubernetes' Events say keeps a pod from being made or started.
    pub obstacle: Option<&'a str>,
    /// A claim that is too small yet for the spec.
    pub short_claim: Option<&'a str>,
    /// None while the clients cannot be counted.
    pub clients: Option<Census>,
    pub release: &'a Release,
}

pub(crate) fn status(cluster: &Watched, findings: &Findings, now: Time) -> CacheClusterStatus {
    let Findings { stateful_set, applied, report, .. } = *findings;
    let wanted = stateful_set.and_then(|set| set.spec.as_ref()?.replicas).unwrap_or(0);
    let change = stateful_set.and_then(|set| change_under_way(set, wanted, report).or(reconfiguring(applied, report)));
    let change = change
        .or(findings.short_claim.map(|claim| ("Expanding", format!("the claim {claim} has not been expanded yet"))));
    let trouble = trouble(findings);
    let lost = lost_members(report);
    let upgrade = applied.upgrade.as_ref().map(|image| {
        let ask = format!("kubectl annotate --overwrite cachecluster/{} {RESTART}=$(date +%s)", cluster.id().name);
        (
            "NotAsked",
            format!(
                "the members will be upgraded to {image} at their next restart; to start a rolling restart now, which \
                 keeps the cache warm, run `{ask}`"
            ),
        )
    });
    let unready = match stateful_set {
        None => Some(("NotCreated", "there is no StatefulSet; see the Degraded condition".to_owned())),
        Some(_) if wanted == 0 => Some(("ScaledToZero", "spec.replicas is 0".to_owned())),
        Some(_) => change.clone(),
    };

    let generation = cluster.meta().generation;
    let before = cluster.status().unwrap_or_default();
    let (clients, client_trouble) = clients(findings, &before);
    let mut client_defaults = findings.release.client_defaults(Some(&before));
    if let Some(image) =
        stateful_set.filter(|_| unready.is_none()).and_then(|set| findings.release.client_image_for(set))
    {
        client_defaults.first_release = image != findings.release.image.name && report.has_the_first_release();
        client_defaults.image = image;
    }
    let condition = |name: &str, holds: bool, (reason, mut message): Cause| {
        let status = if holds { "True" } else { "False" };
        let unchanged = before.conditions.iter().find(|old| old.type_ == name && old.status == status);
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
    let ready = report.pods.iter().filter(|seen| seen.pod.ready && seen.serving() && report.in_ring(seen));
    let reason = trouble
        .as_ref()
        .or(unready.as_ref())
        .or(client_trouble.as_ref())
        .map_or("Settled", |(reason, _)| reason)
        .to_owned();
    CacheClusterStatus {
        image: stateful_set.and_then(image_of).unwrap_or_default(),
        clients,
        client_defaults: Some(client_defaults),
        reason,
        epoch: report.membership.epoch.try_into().unwrap_or(i64::MAX),
        replicas: report.pods.len() as i32,
        ready_replicas: ready.count() as i32,
        selector: cluster.id().selector(),
        observed_generation: generation.unwrap_or(0),
        conditions: vec![
            condition("Ready", unready.is_none(), or(unready, "Settled", "every member is in the ring and settled")),
            condition("Progressing", change.is_some(), or(change, "AtRest", "no change is in progress")),
            condition("Degraded", trouble.is_some(), or(trouble, "Healthy", "nothing needs attention")),
            condition(
                "UpgradePending",
                upgrade.is_some(),
                or(upgrade, "UpToDate", "the members use the current operator's pod template"),
            ),
            condition("MemberLost", lost.is_some(), or(lost, "NoneLost", "no member is lost")),
            condition(
                CLIENTS_DEGRADED,
                client_trouble.is_some(),
                or(client_trouble, "UpToDate", "every labelled pod has a current client"),
            ),
        ],
    }
}

/// While the clients cannot be counted, as just after the operator's start, what was known of them stands.
fn clients(findings: &Findings, before: &CacheClusterStatus) -> (Option<ClientCounts>, Option<Cause>) {
    if let Some(census) = &findings.clients {
        return (Some(census.counts), census.trouble.clone());
    }
    let held = before.conditions.iter().find(|it| it.type_ == CLIENTS_DEGRADED && it.status == "True");
    let trouble = held.and_then(|held| {
        let reason = Census::REASONS.into_iter().find(|reason| *reason == held.reason)?;
        Some((reason, held.message.clone()))
    });
    (before.clients, trouble)
}

fn change_under_way(set: &StatefulSet, wanted: i32, report: &Report) -> Option<Cause> {
    let count = report.pods.len();
    if count as i32 != wanted {
        return Some(("Scaling", format!("scaling from {count} to {wanted} pods")));
    }
    let status = set.status.as_ref().filter(|_| set.metadata.deletion_timestamp.is_none());
    let Some(seen) = status.filter(|seen| seen.observed_generation >= set.metadata.generation) else {
        return Some(("Updating", "Kubernetes has not processed the StatefulSet change yet".to_owned()));
    };
    let outdated = report.pods.iter().filter(|it| it.pod.revision != seen.update_revision).count();
    if outdated > 0 {
        return Some(("Updating", format!("{outdated} of {count} pods have not restarted yet")));
    }
    let waiting = report.pods.iter().find_map(|seen| {
        let cause = match seen.status() {
            _ if seen.pod.deleting => "is being deleted",
            None if seen.pod.opening => "is opening its disk",
            None => "does not answer",
            Some(status) if status.stopping => "is stopping",
            Some(_) if !report.in_ring(seen) && !seen.pod.apps_ready => {
                "is waiting for its other containers to be ready"
            }
            Some(_) if !report.in_ring(seen) => "is not in the ring yet",
            Some(status) if status.epoch != report.membership.epoch => "has not received the latest membership yet",
            Some(status) if !status.settled => "is moving data",
            Some(_) if !seen.pod.ready => "is not ready yet",
            Some(_) => return None,
        };
        Some(("Settling", format!("{} {cause}", seen.pod.name)))
    });
    let has_departed_member = wanted > 0 && report.membership.members.len() != count;
    waiting.or_else(|| {
        has_departed_member
            .then(|| ("Settling", "the membership still includes a pod that no longer exists".to_owned()))
    })
}

fn reconfiguring(applied: &Applied, report: &Report) -> Option<Cause> {
    let settings = applied.settings.as_ref()?;
    let behind = report.pods.iter().find(|seen| seen.lacks_settings(settings))?;
    Some(("Reconfiguring", format!("{} has not applied the latest settings yet", behind.pod.name)))
}

/// Names them all, with the first one's reason.
fn lost_members(report: &Report) -> Option<Cause> {
    let lost = || report.pods.iter().filter_map(|seen| Some((&seen.pod.name, seen.lost?)));
    let clauses: Vec<_> = lost().map(|(name, cause)| format!("{name} {}", cause.words())).collect();
    lost().next().map(|(_, cause)| (cause.reason(), clauses.join("; ")))
}

/// What most needs attention.
fn trouble(findings: &Findings) -> Option<Cause> {
    let Findings { report, problem, obstacle, .. } = *findings;
    (problem.or(report.problem.as_ref()).map(|problem| (problem.reason(), problem.to_string())))
        .or_else(|| report.pods.iter().find_map(pod_trouble))
        .or_else(|| obstacle.map(|obstacle| ("PodStuck", obstacle.to_owned())))
        .or_else(|| report.pods.iter().find_map(|seen| app_trouble(seen, report)))
        .or_else(|| report.pods.iter().find_map(held_back))
        .or_else(|| report.pods.iter().find_map(settings_trouble))
        .or_else(|| origin_trouble(findings))
}

fn app_trouble(seen: &Observation, report: &Report) -> Option<Cause> {
    let name = &seen.pod.name;
    let outcome =
        if report.in_ring(seen) { "too few other members are healthy for it to leave" } else { "it has left" };
    let message =
        || format!("another container of {name} is not ready, and {outcome} the ring. Check that container's log");
    (seen.app_down && seen.serving()).then(|| ("AppNotReady", message()))
}

fn held_back(seen: &Observation) -> Option<Cause> {
    let name = &seen.pod.name;
    let seconds = seen.held_back.filter(|_| !seen.pod.deleting)?.as_secs();
    let advice =
        format!("See `kubectl describe pod {name}`; if you delete the pod, its replacement does not have to wait");
    Some((
        "MemberHeldBack",
        format!("{name} keeps failing, and will rejoin the ring after it has been healthy for {seconds} s. {advice}"),
    ))
}

fn settings_trouble(seen: &Observation) -> Option<Cause> {
    Some(("SettingsNotFollowed", format!("on {}, {}", seen.pod.name, seen.status()?.problems.first()?)))
}

fn origin_trouble(findings: &Findings) -> Option<Cause> {
    // A pod that is yet to be replaced may lack a Secret that its successor will have.
    let revision = &findings.stateful_set?.status.as_ref()?.update_revision;
    let current = findings.report.pods.iter().filter(|seen| seen.pod.revision == *revision);
    let troubles = current.filter_map(Observation::status).flat_map(|status| &status.origin_trouble);
    let OriginTrouble { group, cause } = troubles.min_by_key(|trouble| &trouble.group)?;
    let advice = "check the origin, and the group's origin, originHeaders and originCa";
    Some(("OriginFailing", format!("loads of the group {group:?} keep failing: {cause}; {advice}")))
}

fn pod_trouble(seen: &Observation) -> Option<Cause> {
    let name = &seen.pod.name;
    if let Some(cause) = seen.pod.stuck.as_ref().filter(|_| !seen.pod.deleting) {
        return Some(("PodStuck", format!("{name} is not running: {cause}. See `kubectl describe pod {name}`")));
    }
    let advice = "check its log, its node, and whether the operator can reach its peer port";
    (seen.overdue() && !seen.pod.opening).then(|| ("MemberSilent", format!("{name} does not answer; {advice}")))
}

#[cfg(test)]
mod tests;
