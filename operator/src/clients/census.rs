//! Counting one cache's clients, and naming what is wrong with them.

use std::collections::BTreeMap;
use std::sync::Arc;

use peerfill_crds::ClientCounts;

use super::index::Index;
use super::limits::{self, ContainerLimits, CpuLimitQuota};
use super::pod::ClientPod;
use super::template::ClientTemplate;
use crate::names::CLIENT_REVISION;

pub(crate) const REFUSED: &str = "ClientsRefused";
const MISSING: &str = "ClientsMissing";
const OUTDATED: &str = "ClientsOutdated";
/// How many pods a condition's message names.
const NAMED: usize = 3;

/// What the operator watches in the apps' namespaces, besides its own objects.
#[derive(Default)]
pub(crate) struct Surroundings {
    pub pods: Index<ClientPod>,
    pub limit_ranges: Index<ContainerLimits>,
    pub quotas: Index<CpuLimitQuota>,
}

impl Surroundings {
    /// Why the namespace would refuse a new pod that has no annotations of its own.
    fn refusal(&self, template: &ClientTemplate) -> Option<String> {
        let resources = template.options(&BTreeMap::new()).ok()?.resources;
        let ranges = self.limit_ranges.concerning(&template.id)?;
        limits::refusal(&resources, &ranges, &self.quotas.concerning(&template.id)?)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ClientState {
    Current,
    /// Its client differs from the one that a new pod would get.
    Outdated,
    /// It has the label, and no client.
    Missing,
}

impl ClientState {
    pub(crate) fn of(pod: &ClientPod, template: &ClientTemplate) -> Self {
        if pod.settings_source.is_none() {
            return Self::Missing;
        }
        let wanted = template.options(&pod.annotations).ok().map(|options| template.revision(&options));
        if wanted.is_some() && wanted.as_ref() == pod.annotations.get(CLIENT_REVISION) {
            Self::Current
        } else {
            Self::Outdated
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Census {
    pub counts: ClientCounts,
    /// The reason and the message of the worst problem.
    pub trouble: Option<(&'static str, String)>,
}

impl Census {
    pub(crate) const REASONS: [&'static str; 3] = [REFUSED, MISSING, OUTDATED];

    pub(super) fn take(
        pods: &BTreeMap<String, Arc<ClientPod>>,
        template: &ClientTemplate,
        surroundings: &Surroundings,
    ) -> Self {
        let mut outdated = Vec::new();
        let mut missing = Vec::new();
        for (name, pod) in pods {
            match ClientState::of(pod, template) {
                ClientState::Current => {}
                ClientState::Outdated => outdated.push(name.as_str()),
                ClientState::Missing => missing.push(name.as_str()),
            }
        }
        let counts = ClientCounts {
            running: (pods.len() - missing.len()) as i32,
            outdated: outdated.len() as i32,
            missing: missing.len() as i32,
        };
        let refused =
            surroundings.refusal(template).map(|cause| format!("pods that ask for a client are refused: {cause}"));
        let trouble = (refused.map(|message| (REFUSED, message)))
            .or_else(|| Some((MISSING, to_replace("have the label but no client", &missing)?)))
            .or_else(|| Some((OUTDATED, to_replace("have an outdated client", &outdated)?)));
        Self { counts, trouble }
    }
}

fn to_replace(fault: &str, pods: &[&str]) -> Option<String> {
    let named = pods[..pods.len().min(NAMED)].join(", ");
    let more = pods.len().saturating_sub(NAMED);
    let rest =
        if more > 0 { format!(" and {more} more, which `peerfill-operator check` names") } else { String::new() };
    (!pods.is_empty())
        .then(|| format!("these pods {fault}: {named}{rest}; replace them, as with `kubectl rollout restart`"))
}
