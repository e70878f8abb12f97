//! Server-side apply of a child, which takes over nobody's object and sends nothing when nothing changed.

use std::any::Any;
use std::collections::HashMap;

use kube::api::{DeleteParams, ObjectMeta, Patch, PatchParams, Preconditions};
use kube::{Api, Client, Resource, ResourceExt};
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use crate::api::{Child, call_api};
use crate::cluster::{ClusterId, controls};
use crate::names::OPERATOR;
use crate::problem::Problem;
use crate::versions::Versions;

/// A kind and a name.
type Key = (String, String);

/// Applies the children of one `CacheCluster`.
pub(crate) struct Applier {
    client: Client,
    id: ClusterId,
    owner_uid: String,
    versions: Versions,
    /// Each child as it was last read or written.
    known: HashMap<Key, Box<dyn Any + Send + Sync>>,
    applied: HashMap<Key, LastApply>,
}

#[derive(PartialEq)]
struct LastApply {
    wanted: u64,
    outcome: u64,
}

fn hash(child: &Value) -> u64 {
    xxh3_64(child.to_string().as_bytes())
}

/// Changes with any edit to the child, and where the kind allows, not with its status.
fn edition(child: &impl Resource) -> u64 {
    let ObjectMeta { uid, generation, resource_version, labels, annotations, owner_references, .. } = child.meta();
    let version = resource_version.as_ref().filter(|_| generation.is_none());
    hash(&json!([uid, generation, version, labels, annotations, owner_references]))
}

fn key<K: Child>(name: &str) -> Key {
    (K::kind(&()).into_owned(), name.to_owned())
}

fn key_of<K: Child>(child: &Value) -> Key {
    key::<K>(child["metadata"]["name"].as_str().unwrap_or_default())
}

impl Applier {
    pub(crate) fn new(client: Client, id: ClusterId, owner_uid: String, versions: Versions) -> Self {
        Self { client, id, owner_uid, versions, known: HashMap::new(), applied: HashMap::new() }
    }

    /// The child of this kind and name, if there is one yet. It is no older than the watch, which brings a pass if it is.
    pub(crate) async fn get<K: Child>(&mut self, name: &str) -> Result<Option<K>, Problem> {
        let key = key::<K>(name);
        let version = self.versions.get::<K>(&self.id.namespace, name);
        let known = self.known.get(&key).and_then(|known| known.downcast_ref::<K>());
        if let Some(current) = known.filter(|known| known.resource_version() == version) {
            return Ok(Some(current.clone()));
        }
        let found = call_api(&format!("read the {} {name}", key.0), self.api::<K>().get_opt(name)).await?;
        self.known.remove(&key);
        match found {
            Some(other) if !controls(&self.owner_uid, &other) => Err(Problem::NameTaken { kind: key.0, name: key.1 }),
            child => Ok(child.map(|child| self.remember(child))),
        }
    }

    /// Whether `wanted` is other than what was last applied.
    pub(crate) fn is_new<K: Child>(&self, wanted: &Value) -> bool {
        self.applied.get(&key_of::<K>(wanted)).is_none_or(|applied| applied.wanted != hash(wanted))
    }

    /// What the API server would make of `wanted`. It changes nothing.
    pub(crate) async fn dry_run<K: Child>(&self, wanted: &Value) -> Result<K, Problem> {
        self.patch(wanted, PatchParams::apply(OPERATOR).force().dry_run()).await
    }

    /// `found` is what [`Self::get`] returned.
    pub(crate) async fn apply<K: Child>(&mut self, found: Option<K>, wanted: &Value) -> Result<K, Problem> {
        let key = key_of::<K>(wanted);
        let record = |child: &K| LastApply { wanted: hash(wanted), outcome: edition(child) };
        if let Some(untouched) = found.filter(|found| self.applied.get(&key) == Some(&record(found))) {
            return Ok(untouched);
        }
        let child = self.patch(wanted, PatchParams::apply(OPERATOR).force()).await?;
        self.applied.insert(key, record(&child));
        Ok(self.remember(child))
    }

    /// For a child that the spec may do without: applies it, or removes it if it is not wanted.
    pub(crate) async fn apply_or_remove<K: Child>(
        &mut self,
        name: &str,
        wanted: Option<&Value>,
    ) -> Result<(), Problem> {
        let watched = self.versions.get::<K>(&self.id.namespace, name).is_some();
        if wanted.is_none() && !watched && !self.known.contains_key(&key::<K>(name)) {
            return Ok(());
        }
        match (self.get::<K>(name).await, wanted) {
            (found, Some(wanted)) => self.apply(found?, wanted).await.map(drop),
            (Ok(None) | Err(Problem::NameTaken { .. }), None) => Ok(()),
            (Ok(Some(found)), None) => self.delete(&found, DeleteParams::default()).await,
            (Err(problem), None) => Err(problem),
        }
    }

    /// Deletes `found`, and leaves what it owns for its successor to adopt. It lingers until Kubernetes has seen to that.
    pub(crate) async fn delete_and_orphan<K: Child>(&mut self, found: &K) -> Result<(), Problem> {
        self.delete(found, DeleteParams::orphan()).await
    }

    async fn delete<K: Child>(&mut self, found: &K, params: DeleteParams) -> Result<(), Problem> {
        let name = found.name_any();
        self.known.remove(&key::<K>(&name));
        let params = params.preconditions(Preconditions { uid: found.uid(), resource_version: None });
        call_api(&format!("delete the {} {name}", K::kind(&())), self.api::<K>().delete(&name, &params)).await.map(drop)
    }

    fn remember<K: Child>(&mut self, mut child: K) -> K {
        child.meta_mut().managed_fields = None;
        self.known.insert(key::<K>(&child.name_any()), Box::new(child.clone()));
        child
    }

    async fn patch<K: Child>(&self, wanted: &Value, params: PatchParams) -> Result<K, Problem> {
        let (kind, name) = key_of::<K>(wanted);
        let action = format!("apply the {kind} {name}");
        call_api(&action, self.api::<K>().patch(&name, &params, &Patch::Apply(wanted))).await
    }

    fn api<K: Child>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.id.namespace)
    }
}
