//! The list's home in the ConfigMap. Each write is a compare-and-swap, so that one epoch never names two lists.

use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{Patch, PatchParams};
use kube::{Api, Client, ResourceExt};
use peerfill_crds::Membership;
use peerfill_crds::document::Document;
use serde_json::json;

use crate::api::ask;
use crate::cluster::{ClusterId, controls};
use crate::names::{MEMBERS_FILE, OPERATOR};
use crate::problem::Problem;

/// Not the reconciler's field manager, whose applies would otherwise remove the list.
const MANAGER: &str = "peerfill-membership";

#[derive(Clone)]
pub struct ListStore {
    api: Api<ConfigMap>,
    id: ClusterId,
    owner_uid: String,
}

pub struct Stored {
    /// None if it is missing, broken or another cluster's.
    pub list: Option<Membership>,
    resource_version: Option<String>,
}

impl ListStore {
    pub fn new(client: Client, id: ClusterId, owner_uid: String) -> Self {
        Self { api: Api::namespaced(client, &id.namespace), id, owner_uid }
    }

    /// The list from before any pod is alive.
    pub fn empty_list(&self) -> Membership {
        Membership { cluster: Some(self.id.to_string()), ..Membership::default() }
    }

    /// Gives a new ConfigMap the empty list, without which no pod could start.
    pub async fn seed(&self, config_map: &ConfigMap) -> Result<(), Problem> {
        let stored = self.stored_in(config_map);
        if stored.list.is_some() { Ok(()) } else { self.replace(stored, &self.empty_list()).await }
    }

    pub async fn read(&self) -> Result<Stored, Problem> {
        let name = self.id.child_name();
        let config_map =
            ask(&format!("read the list of members from the ConfigMap {name}"), self.api.get(&name)).await?;
        if !controls(&self.owner_uid, &config_map) {
            return Err(Problem::NameTaken { kind: "ConfigMap".to_owned(), name });
        }
        Ok(self.stored_in(&config_map))
    }

    /// Fails if the ConfigMap has changed since `stored` was read.
    pub async fn replace(&self, stored: Stored, list: &Membership) -> Result<(), Problem> {
        let name = self.id.child_name();
        let action = format!("store the list of members in the ConfigMap {name}");
        let params = PatchParams { field_manager: Some(MANAGER.to_owned()), ..PatchParams::default() };
        let write = async {
            let file = list.to_generated_file(OPERATOR).map_err(kube::Error::SerdeError)?;
            let patch = json!({"metadata": {"resourceVersion": stored.resource_version}, "data": {MEMBERS_FILE: file}});
            self.api.patch(&name, &params, &Patch::Merge(patch)).await
        };
        ask(&action, write).await.map(drop)
    }

    fn stored_in(&self, config_map: &ConfigMap) -> Stored {
        let file = config_map.data.as_ref().and_then(|data| data.get(MEMBERS_FILE));
        let list = file.and_then(|file| Membership::parse(file.as_bytes()).ok());
        let list = list.filter(|list| list.cluster == Some(self.id.to_string()));
        Stored { list, resource_version: config_map.resource_version() }
    }
}
