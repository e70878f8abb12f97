//! Stores the membership in the ConfigMap. Each write is a compare-and-swap, so that one epoch never names two
//! memberships.

use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{Patch, PatchParams};
use kube::{Api, Client, ResourceExt};
use peerfill_crds::Membership;
use peerfill_crds::document::Document;
use serde_json::json;

use crate::api::call_api;
use crate::cluster::{ClusterId, controls};
use crate::names::{MEMBERS_FILE, OPERATOR};
use crate::problem::Problem;

/// Not the reconciler's field manager, whose applies would otherwise remove the membership.
const MANAGER: &str = "peerfill-membership";

#[derive(Clone)]
pub(crate) struct MembershipStore {
    api: Api<ConfigMap>,
    id: ClusterId,
    owner_uid: String,
}

pub(super) struct Stored {
    /// None if it is missing, broken or another cluster's.
    pub membership: Option<Membership>,
    resource_version: Option<String>,
}

impl MembershipStore {
    pub(crate) fn new(client: Client, id: ClusterId, owner_uid: String) -> Self {
        Self { api: Api::namespaced(client, &id.namespace), id, owner_uid }
    }

    /// The membership from before any pod is alive.
    pub(super) fn empty_membership(&self) -> Membership {
        Membership { cluster: Some(self.id.to_string()), ..Membership::default() }
    }

    /// Gives a new ConfigMap the empty membership, without which no pod could start.
    pub(crate) async fn seed(&self, config_map: &ConfigMap) -> Result<(), Problem> {
        let stored = self.stored_in(config_map);
        if stored.membership.is_some() { Ok(()) } else { self.replace(stored, &self.empty_membership()).await }
    }

    pub(super) async fn read(&self) -> Result<Stored, Problem> {
        let name = self.id.child_name();
        let config_map =
            call_api(&format!("read the membership from the ConfigMap {name}"), self.api.get(&name)).await?;
        if !controls(&self.owner_uid, &config_map) {
            return Err(Problem::NameTaken { kind: "ConfigMap".to_owned(), name });
        }
        Ok(self.stored_in(&config_map))
    }

    /// Fails if the ConfigMap has changed since `stored` was read.
    pub(super) async fn replace(&self, stored: Stored, membership: &Membership) -> Result<(), Problem> {
        let name = self.id.child_name();
        let action = format!("store the membership in the ConfigMap {name}");
        let params = PatchParams { field_manager: Some(MANAGER.to_owned()), ..PatchParams::default() };
        let write = async {
            let file = membership.to_generated_file(OPERATOR).map_err(kube::Error::SerdeError)?;
            let patch = json!({"metadata": {"resourceVersion": stored.resource_version}, "data": {MEMBERS_FILE: file}});
            self.api.patch(&name, &params, &Patch::Merge(patch)).await
        };
        call_api(&action, write).await.map(drop)
    }

    fn stored_in(&self, config_map: &ConfigMap) -> Stored {
        let file = config_map.data.as_ref().and_then(|data| data.get(MEMBERS_FILE));
        let membership = file.and_then(|file| Membership::parse(file.as_bytes()).ok());
        let membership = membership.filter(|membership| membership.cluster == Some(self.id.to_string()));
        Stored { membership, resource_version: config_map.resource_version() }
    }
}
