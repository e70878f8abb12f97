//! Server-side apply of a child, which takes over nobody's object and sends nothing when nothing changed.

use std::collections::HashMap;
use std::fmt::Debug;

use k8s_openapi::NamespaceResourceScope;
use kube::api::{Patch, PatchParams};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use crate::OPERATOR;
use crate::cluster::{ClusterId, controls};
use crate::problem::{Problem, ask};

pub trait Child: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned {}

impl<K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned> Child for K {}

/// Applies the children of one `CacheCluster`.
pub struct Applier {
    client: Client,
    id: ClusterId,
    owner_uid: String,
    /// By kind.
    applied: HashMap<String, Applied>,
}

#[derive(PartialEq)]
struct Applied {
    hash: u64,
    resource_version: Option<String>,
}

fn hash(child: &Value) -> u64 {
    xxh3_64(child.to_string().as_bytes())
}

impl Applier {
    pub fn new(client: Client, id: ClusterId, owner_uid: String) -> Self {
        Self { client, id, owner_uid, applied: HashMap::new() }
    }

    /// The child of this kind, if there is one yet.
    pub async fn get<K: Child>(&self) -> Result<Option<K>, Problem> {
        let (kind, name) = (K::kind(&()).into_owned(), self.id.child_name());
        match ask(&format!("read the {kind} {name}"), self.api::<K>().get_opt(&name)).await? {
            Some(other) if !controls(&self.owner_uid, &other) => Err(Problem::NameTaken { kind, name }),
            child => Ok(child),
        }
    }

    /// Asks whether the API server would take `wanted`, and changes nothing.
    pub async fn rehearse<K: Child>(&self, wanted: &Value) -> Result<(), Problem> {
        if self.applied.get(&*K::kind(&())).is_none_or(|applied| applied.hash != hash(wanted)) {
            self.patch::<K>(wanted, PatchParams::apply(OPERATOR).force().dry_run()).await?;
        }
        Ok(())
    }

    /// `found` is what [`Self::get`] gave.
    pub async fn apply<K: Child>(&mut self, found: Option<K>, wanted: &Value) -> Result<K, Problem> {
        let kind = K::kind(&());
        let record = |child: &K| Applied { hash: hash(wanted), resource_version: child.resource_version() };
        if let Some(untouched) = found.filter(|found| self.applied.get(&*kind) == Some(&record(found))) {
            return Ok(untouched);
        }
        let child = self.patch(wanted, PatchParams::apply(OPERATOR).force()).await?;
        self.applied.insert(kind.into_owned(), record(&child));
        Ok(child)
    }

    async fn patch<K: Child>(&self, wanted: &Value, params: PatchParams) -> Result<K, Problem> {
        let name = self.id.child_name();
        let action = format!("apply the {} {name}", K::kind(&()));
        ask(&action, self.api::<K>().patch(&name, &params, &Patch::Apply(wanted))).await
    }

    fn api<K: Child>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.id.namespace)
    }
}
