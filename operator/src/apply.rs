//! Server-side apply of a child, which takes over nobody's object and sends nothing when nothing changed.

use std::collections::HashMap;
use std::fmt::Debug;

use k8s_openapi::NamespaceResourceScope;
use kube::api::{DeleteParams, Patch, PatchParams, Preconditions};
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
    /// By kind and name.
    applied: HashMap<(String, String), Applied>,
}

#[derive(PartialEq)]
struct Applied {
    hash: u64,
    resource_version: Option<String>,
}

fn hash(child: &Value) -> u64 {
    xxh3_64(child.to_string().as_bytes())
}

fn kind_and_name<K: Child>(child: &Value) -> (String, String) {
    (K::kind(&()).into_owned(), child["metadata"]["name"].as_str().unwrap_or_default().to_owned())
}

impl Applier {
    pub fn new(client: Client, id: ClusterId, owner_uid: String) -> Self {
        Self { client, id, owner_uid, applied: HashMap::new() }
    }

    /// The child of this kind and name, if there is one yet.
    pub async fn get<K: Child>(&self, name: &str) -> Result<Option<K>, Problem> {
        let (kind, name) = (K::kind(&()).into_owned(), name.to_owned());
        match ask(&format!("read the {kind} {name}"), self.api::<K>().get_opt(&name)).await? {
            Some(other) if !controls(&self.owner_uid, &other) => Err(Problem::NameTaken { kind, name }),
            child => Ok(child),
        }
    }

    /// Asks whether the API server would take `wanted`, and changes nothing.
    pub async fn rehearse<K: Child>(&self, wanted: &Value) -> Result<(), Problem> {
        if self.applied.get(&kind_and_name::<K>(wanted)).is_none_or(|applied| applied.hash != hash(wanted)) {
            self.patch::<K>(wanted, PatchParams::apply(OPERATOR).force().dry_run()).await?;
        }
        Ok(())
    }

    /// `found` is what [`Self::get`] gave.
    pub async fn apply<K: Child>(&mut self, found: Option<K>, wanted: &Value) -> Result<K, Problem> {
        let key = kind_and_name::<K>(wanted);
        let record = |child: &K| Applied { hash: hash(wanted), resource_version: child.resource_version() };
        if let Some(untouched) = found.filter(|found| self.applied.get(&key) == Some(&record(found))) {
            return Ok(untouched);
        }
        let child = self.patch(wanted, PatchParams::apply(OPERATOR).force()).await?;
        self.applied.insert(key, record(&child));
        Ok(child)
    }

    /// For a child that the spec may do without: applies it, or removes it if it is not wanted.
    pub async fn apply_or_remove<K: Child>(&mut self, name: &str, wanted: Option<&Value>) -> Result<(), Problem> {
        match (self.get::<K>(name).await, wanted) {
            (found, Some(wanted)) => self.apply(found?, wanted).await.map(drop),
            (Ok(None) | Err(Problem::NameTaken { .. }), None) => Ok(()),
            (Ok(Some(found)), None) => {
                let that_one = Preconditions { uid: found.uid(), resource_version: None };
                let params = DeleteParams::default().preconditions(that_one);
                ask(&format!("delete the {} {name}", K::kind(&())), self.api::<K>().delete(name, &params))
                    .await
                    .map(drop)
            }
            (Err(problem), None) => Err(problem),
        }
    }

    async fn patch<K: Child>(&self, wanted: &Value, params: PatchParams) -> Result<K, Problem> {
        let (kind, name) = kind_and_name::<K>(wanted);
        let action = format!("apply the {kind} {name}");
        ask(&action, self.api::<K>().patch(&name, &params, &Patch::Apply(wanted))).await
    }

    fn api<K: Child>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.id.namespace)
    }
}
