//! The newest version of each child, as the watches tell it. A child that has not changed need not be read again.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use kube::ResourceExt;
use kube::core::PartialObjectMeta;
use kube::runtime::watcher::Event;
use parking_lot::Mutex;

use crate::api::Child;
use crate::cluster::ClusterId;
use crate::names::CHILD_OF;

/// Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Versions(Arc<Mutex<HashMap<String, OfOneKind>>>);

#[derive(Default)]
struct OfOneKind {
    /// By namespace and name.
    children: HashMap<(String, String), Seen>,
    listing: HashMap<(String, String), Seen>,
}

#[derive(PartialEq)]
struct Seen {
    version: Option<String>,
    owner: Option<ClusterId>,
}

impl Versions {
    pub(crate) fn get<K: Child>(&self, namespace: &str, name: &str) -> Option<String> {
        let kinds = self.0.lock();
        kinds.get(&*K::kind(&()))?.children.get(&(namespace.to_owned(), name.to_owned()))?.version.clone()
    }

    /// The version of each of one cluster's children of this kind, by name.
    pub(crate) fn of<K: Child>(&self, id: &ClusterId) -> BTreeMap<String, Option<String>> {
        let kinds = self.0.lock();
        let children = kinds.get(&*K::kind(&())).into_iter().flat_map(|kind| &kind.children);
        let ours = children.filter(|(_, seen)| seen.owner.as_ref() == Some(id));
        ours.map(|((_, name), seen)| (name.clone(), seen.version.clone())).collect()
    }

    /// Returns the clusters whose children have changed.
    pub(crate) fn apply<K: Child>(&self, event: Event<PartialObjectMeta<K>>) -> Vec<ClusterId> {
        let entry = |child: &PartialObjectMeta<K>| {
            let namespace = child.namespace().unwrap_or_default();
            let owner =
                child.labels().get(CHILD_OF).cloned().map(|name| ClusterId { namespace: namespace.clone(), name });
            ((namespace, child.name_any()), Seen { version: child.resource_version(), owner })
        };
        let mut kinds = self.0.lock();
        let OfOneKind { children, listing } = kinds.entry(K::kind(&()).into_owned()).or_default();
        let mut owners = Vec::new();
        match event {
            Event::Init => listing.clear(),
            Event::InitApply(child) => listing.extend([entry(&child)]),
            // A child that went while the watch was broken has no event of its own.
            Event::InitDone => {
                let before = std::mem::replace(children, std::mem::take(listing));
                for (these, those) in [(&before, &*children), (&*children, &before)] {
                    let changed = these.iter().filter(|(key, seen)| those.get(key) != Some(seen));
                    owners.extend(changed.filter_map(|(_, seen)| seen.owner.clone()));
                }
            }
            Event::Apply(child) => {
                let (key, seen) = entry(&child);
                owners.extend(seen.owner.clone());
                owners.extend(children.insert(key, seen).and_then(|before| before.owner));
            }
            Event::Delete(child) => owners.extend(children.remove(&entry(&child).0).and_then(|before| before.owner)),
        }
        owners.dedup();
        owners
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::api::core::v1::Service;
    use serde_json::json;

    use super::*;

    fn child(name: &str, version: &str, owner: Option<&str>) -> PartialObjectMeta<Service> {
        let labels = owner.map(|owner| json!({CHILD_OF: owner}));
        let metadata = json!({"name": name, "namespace": "shop", "resourceVersion": version, "labels": labels});
        serde_json::from_value(json!({"metadata": metadata})).unwrap()
    }

    #[test]
    fn a_cluster_hears_of_a_child_that_lost_its_label_or_went_between_two_listings() {
        let versions = Versions::default();
        let names = |event| versions.apply(event).into_iter().map(|id| id.name).collect::<Vec<_>>();
        for name in ["a", "b", "c"] {
            assert_eq!(names(Event::Apply(child(name, "1", Some(name)))), [name]);
        }
        assert_eq!(names(Event::Apply(child("c", "2", None))), ["c"]);
        assert_eq!(versions.get::<Service>("shop", "c").unwrap(), "2");

        names(Event::Init);
        names(Event::InitApply(child("a", "1", Some("a"))));
        assert_eq!(names(Event::InitDone), ["b"]);
        assert_eq!(versions.get::<Service>("shop", "b"), None);
    }
}
