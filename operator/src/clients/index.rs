//! A small summary of each watched object of one kind, by namespace, and which caches a change has concerned.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use kube::ResourceExt;
use kube::runtime::watcher::Event;
use parking_lot::Mutex;

use crate::api::Child;
use crate::cluster::ClusterId;

pub(crate) trait Summary: PartialEq + Sized {
    type Object: Child;

    /// None for an object that does not matter.
    fn of(object: &Self::Object) -> Option<Self>;

    /// The name of the one `CacheCluster` that it concerns. None is every one in its namespace.
    fn cache(&self) -> Option<&str> {
        None
    }
}

/// By namespace, and then by name.
type Summaries<S> = HashMap<String, BTreeMap<String, Arc<S>>>;

pub(crate) struct Index<S>(Mutex<State<S>>);

struct State<S> {
    /// None until the first listing is complete.
    current: Option<Summaries<S>>,
    listing: Summaries<S>,
    changes: Changes,
}

/// The caches that changes have concerned.
#[derive(Default)]
pub(crate) struct Changes {
    concern_all: bool,
    /// Each is a namespace, and [`Summary::cache`].
    concerned: HashSet<(String, Option<String>)>,
}

impl Changes {
    pub(crate) fn is_empty(&self) -> bool {
        !self.concern_all && self.concerned.is_empty()
    }

    pub(crate) fn concern(&self, id: &ClusterId) -> bool {
        let has = |cache| self.concerned.contains(&(id.namespace.clone(), cache));
        self.concern_all || has(None) || has(Some(id.name.clone()))
    }
}

impl<S> Default for Index<S> {
    fn default() -> Self {
        Self(Mutex::new(State { current: None, listing: Summaries::new(), changes: Changes::default() }))
    }
}

impl<S: Summary> Index<S> {
    pub(crate) fn apply(&self, event: Event<S::Object>) {
        let state = &mut *self.0.lock();
        match event {
            Event::Init => state.listing.clear(),
            Event::InitApply(object) => drop(replace(&mut state.listing, &object, S::of(&object).map(Arc::new))),
            Event::InitDone => {
                state.current = Some(std::mem::take(&mut state.listing));
                state.changes.concern_all = true;
            }
            Event::Apply(object) => state.change(&object, S::of(&object).map(Arc::new)),
            Event::Delete(object) => state.change(&object, None),
        }
    }

    /// Those that concern this cache, by name. None until the first listing is complete.
    pub(crate) fn concerning(&self, id: &ClusterId) -> Option<BTreeMap<String, Arc<S>>> {
        let state = self.0.lock();
        let in_namespace = state.current.as_ref()?.get(&id.namespace).into_iter().flatten();
        let concerning = in_namespace.filter(|(_, summary)| summary.cache().is_none_or(|cache| cache == id.name));
        Some(concerning.map(|(name, summary)| (name.clone(), summary.clone())).collect())
    }

    pub(crate) fn take_changes(&self) -> Changes {
        std::mem::take(&mut self.0.lock().changes)
    }
}

impl<S: Summary> State<S> {
    fn change(&mut self, object: &S::Object, after: Option<Arc<S>>) {
        let Some(current) = &mut self.current else { return };
        let before = replace(current, object, after.clone());
        if before != after {
            let concerned = |it: Arc<S>| (object.namespace().unwrap_or_default(), it.cache().map(str::to_owned));
            self.changes.concerned.extend([before, after].into_iter().flatten().map(concerned));
        }
    }
}

/// Returns the summary that the object had.
fn replace<S: Summary>(summaries: &mut Summaries<S>, object: &S::Object, summary: Option<Arc<S>>) -> Option<Arc<S>> {
    let namespace = object.namespace().unwrap_or_default();
    let by_name = summaries.entry(namespace.clone()).or_default();
    let before = match summary {
        Some(summary) => by_name.insert(object.name_any(), summary),
        None => by_name.remove(&object.name_any()),
    };
    if by_name.is_empty() {
        summaries.remove(&namespace);
    }
    before
}

#[cfg(test)]
mod tests {
    use k8s_openapi::api::core::v1::Pod;
    use serde_json::json;

    use super::super::pod::ClientPod;
    use super::*;

    fn pod(cache: &str, phase: &str) -> Pod {
        let metadata = json!({"name": "web", "namespace": "shop", "labels": {"peerfill.dev/inject": cache}});
        let pod = json!({"metadata": metadata, "spec": {"containers": []}, "status": {"phase": phase}});
        serde_json::from_value(pod).unwrap()
    }

    #[test]
    fn a_cache_hears_of_its_own_pods_when_they_come_change_their_label_or_finish() {
        let index = Index::<ClientPod>::default();
        let [a, b] = ["a", "b"].map(|name| ClusterId { namespace: "shop".into(), name: name.into() });
        let after = |event| {
            index.apply(event);
            let changes = index.take_changes();
            [&a, &b].map(|id| (changes.concern(id), index.concerning(id).map(|pods| pods.len())))
        };
        assert_eq!(after(Event::InitApply(pod("a", "Pending"))), [(false, None), (false, None)]);
        assert_eq!(after(Event::InitDone), [(true, Some(1)), (true, Some(0))]);
        assert_eq!(after(Event::Apply(pod("a", "Running"))), [(false, Some(1)), (false, Some(0))]);
        assert_eq!(after(Event::Apply(pod("b", "Running"))), [(true, Some(0)), (true, Some(1))]);
        assert_eq!(after(Event::Apply(pod("b", "Succeeded"))), [(false, Some(0)), (true, Some(0))]);
    }
}
