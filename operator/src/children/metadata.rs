//! The name, labels and owner of a child.

use std::collections::BTreeMap;

use kube::Resource;
use kube::api::ObjectMeta;

use crate::cluster::{ClusterId, Watched};
use crate::names::{CHILD_OF, MANAGED_BY, OPERATOR};

/// None of the CacheCluster's own labels: a GitOps tool would take a child that bore them for its own, and prune it.
pub(super) fn labels(id: &ClusterId) -> BTreeMap<String, String> {
    let labels = [("app.kubernetes.io/name", "peerfill"), (MANAGED_BY, OPERATOR), (CHILD_OF, &id.name)];
    labels.map(|(label, value)| (label.to_owned(), value.to_owned())).into()
}

pub(crate) fn metadata(cluster: &Watched, name: &str) -> ObjectMeta {
    let id = cluster.id();
    ObjectMeta {
        name: Some(name.to_owned()),
        labels: Some(labels(&id)),
        namespace: Some(id.namespace),
        owner_references: Some(cluster.controller_owner_ref(&()).into_iter().collect()),
        ..ObjectMeta::default()
    }
}
