//! What `check` says of each `CacheCluster`.

use std::io;

use kube::{Client, Resource};

use super::report::Report;
use crate::clients::{ClientTemplate, REFUSED, settings_for_new_pods};
use crate::cluster::Watched;
use crate::names::CLIENTS_DEGRADED;

/// Returns what a new pod's client would be made from, if the operator has said.
pub(super) async fn check(
    client: &Client,
    cluster: &Watched,
    report: &mut Report,
) -> io::Result<Option<ClientTemplate>> {
    let id = cluster.id();
    let subject = format!("the CacheCluster {}", id.name);
    let status = cluster.status().unwrap_or_default();
    if Some(status.observed_generation) != cluster.meta().generation {
        let advice = "check that the operator is running, and that it watches this namespace";
        report.problem(
            &id.namespace,
            &format!("the operator has not processed the latest spec of {subject}; {advice}"),
        )?;
    }
    for condition in &status.conditions {
        let message = &condition.message;
        match (condition.type_.as_str(), condition.status == "True", condition.reason.as_str()) {
            ("Ready", true, _) => report.ok(&id.namespace, &format!("{subject} is ready"))?,
            ("Ready", false, _) => report.note(&id.namespace, &format!("{subject} is not ready: {message}"))?,
            ("UpgradePending", true, _) => report.note(&id.namespace, &format!("in {subject}, {message}"))?,
            // Pods that lack a current client are named one by one.
            ("Degraded" | "MemberLost", true, _) | (CLIENTS_DEGRADED, true, REFUSED) => {
                report.problem(&id.namespace, &format!("in {subject}, {message}"))?;
            }
            _ => {}
        }
    }
    let settings = settings_for_new_pods(client, cluster).await;
    let template = |defaults| ClientTemplate::new(cluster, settings, &defaults).ok();
    Ok(status.client_defaults.and_then(template))
}
