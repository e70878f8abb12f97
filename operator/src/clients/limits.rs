//! Whether a namespace's LimitRanges and ResourceQuotas would refuse a pod because of its client, and what to set.
//!
//! Kubernetes reports such a refusal only on the pod's controller, where nobody who looks at the cache would see it.

use std::collections::BTreeMap;
use std::sync::Arc;

use k8s_openapi::api::core::v1::{LimitRange, LimitRangeItem, ResourceQuota};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use peerfill_crds::Size;
use serde_json::Value;

use super::index::Summary;
use crate::cpu::millicores;

/// The part of a LimitRange that applies to each container.
#[derive(PartialEq)]
pub(crate) struct ContainerLimits(Vec<LimitRangeItem>);

impl Summary for ContainerLimits {
    type Object = LimitRange;

    fn of(range: &LimitRange) -> Option<Self> {
        let items = range.spec.as_ref()?.limits.iter().filter(|item| item.type_ == "Container");
        Some(Self(items.cloned().collect()))
    }
}

/// A ResourceQuota that makes every container of an ordinary pod state a CPU limit.
#[derive(PartialEq)]
pub(crate) struct CpuLimitQuota;

impl Summary for CpuLimitQuota {
    type Object = ResourceQuota;

    fn of(quota: &ResourceQuota) -> Option<Self> {
        let spec = quota.spec.as_ref()?;
        let covers_all = spec.scope_selector.is_none()
            && spec.scopes.iter().flatten().all(|scope| ["NotBestEffort", "NotTerminating"].contains(&scope.as_str()));
        (covers_all && spec.hard.as_ref()?.contains_key("limits.cpu")).then_some(Self)
    }
}

fn amount(resource: &str, text: &str) -> Option<f64> {
    if resource == "cpu" { millicores(text) } else { text.parse::<Size>().ok().map(|size| size.0 as f64) }
}

fn bound<'a>(bounds: &'a Option<BTreeMap<String, Quantity>>, resource: &str) -> Option<&'a str> {
    Some(&bounds.as_ref()?.get(resource)?.0)
}

fn advice(kind: &str, resource: &str, to: &str) -> String {
    let chart = format!(", or the chart's clients.resources.{kind}.cpu for every cache,");
    format!("set spec.client.resources.{kind}.{resource}{} {to}", if resource == "cpu" { &chart } else { "" })
}

/// `resources` are the client container's.
pub(super) fn refusal(
    resources: &Value,
    ranges: &BTreeMap<String, Arc<ContainerLimits>>,
    quotas: &BTreeMap<String, Arc<CpuLimitQuota>>,
) -> Option<String> {
    let items = || ranges.iter().flat_map(|(name, limits)| limits.0.iter().map(move |item| (name, item)));
    // A LimitRange gives its default to a container that states no limit.
    let limit_of = |resource: &str| {
        resources["limits"][resource].as_str().or_else(|| items().find_map(|(_, item)| bound(&item.default, resource)))
    };
    let by_range = ["cpu", "memory"].into_iter().find_map(|resource| {
        let request = resources["requests"][resource].as_str()?;
        let against = |(name, item)| {
            breach(item, resource, request, limit_of(resource)).map(|cause| format!("the LimitRange {name} {cause}"))
        };
        items().find_map(against)
    });
    by_range.or_else(|| {
        let name = quotas.keys().next().filter(|_| limit_of("cpu").is_none())?;
        Some(format!("the ResourceQuota {name} requires a CPU limit; {}", advice("limits", "cpu", "to one, such as 1")))
    })
}

fn breach(item: &LimitRangeItem, resource: &str, request: &str, limit: Option<&str>) -> Option<String> {
    let is_less = |one, other| amount(resource, one).zip(amount(resource, other)).is_some_and(|(a, b)| a < b);
    if let Some(least) = bound(&item.min, resource).filter(|least| is_less(request, least)) {
        let advice = advice("requests", resource, &format!("to at least {least}"));
        return Some(format!(
            "requires a {resource} request of at least {least}, and the client has {request}; {advice}"
        ));
    }
    if let Some(most) = bound(&item.max, resource).filter(|most| limit.is_none_or(|limit| is_less(most, limit))) {
        let advice = advice("limits", resource, &format!("to at most {most}"));
        return Some(format!("requires a {resource} limit of at most {most}; {advice}"));
    }
    if let Some(given) = bound(&item.default, resource).filter(|it| limit == Some(it) && is_less(it, request)) {
        let advice = advice("limits", resource, &format!("to at least {request}"));
        return Some(format!("gives the client a {resource} limit of {given}, which is below its request; {advice}"));
    }
    let ratio = millicores(bound(&item.max_limit_request_ratio, resource)?)? / 1000.0;
    let highest = amount(resource, request)? * ratio;
    limit.is_none_or(|limit| amount(resource, limit).is_some_and(|limit| limit > highest)).then(|| {
        let advice = advice("limits", resource, &format!("to at most {ratio} times the request, {request}"));
        format!("requires a {resource} limit of at most {ratio} times the request; {advice}")
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn summary<S: Summary>(spec: Value) -> BTreeMap<String, Arc<S>> {
        let object = serde_json::from_value(json!({"metadata": {}, "spec": spec})).unwrap();
        S::of(&object).map(|summary| ("team".to_owned(), Arc::new(summary))).into_iter().collect()
    }

    #[test]
    fn each_refusal_names_the_field_to_set() {
        let resources = json!({"requests": {"cpu": "10m", "memory": "96Mi"}, "limits": {"memory": "96Mi"}});
        let quota = json!({"hard": {"limits.cpu": "8"}});
        let none = json!({});
        for (mut range, quota, field) in [
            (json!({"min": {"cpu": "25m"}}), &none, Some("requests.cpu")),
            (json!({"min": {"cpu": "10m", "memory": "64Mi"}}), &none, None),
            (json!({"min": {"memory": "128Mi"}}), &none, Some("requests.memory")),
            (json!({"max": {"memory": "64Mi"}}), &none, Some("limits.memory")),
            (json!({"max": {"cpu": "2"}, "default": {"cpu": "2"}}), &none, None),
            (json!({"default": {"cpu": "5m"}}), &none, Some("limits.cpu")),
            (json!({"default": {"cpu": "1"}, "maxLimitRequestRatio": {"cpu": "4"}}), &none, Some("limits.cpu")),
            (json!({"default": {"cpu": "40m"}, "maxLimitRequestRatio": {"cpu": "4"}}), &none, None),
            (json!({}), &quota, Some("limits.cpu")),
            (json!({"default": {"cpu": "1"}}), &quota, None),
            (json!({}), &json!({"hard": {"limits.cpu": "8"}, "scopes": ["Terminating"]}), None),
            (json!({}), &json!({"hard": {"requests.cpu": "8"}}), None),
        ] {
            range["type"] = json!("Container");
            let found = refusal(&resources, &summary(json!({"limits": [range]})), &summary(quota.clone()));
            let named = found.as_ref().map(|text| text.split("set spec.client.resources.").nth(1).unwrap());
            let named = named.map(|rest| rest.split([',', ' ']).next().unwrap());
            assert_eq!(named, field, "{range} {quota}: {found:?}");
        }
    }
}
