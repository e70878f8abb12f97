//! The zone of each Kubernetes node.

use futures_util::StreamExt;
use k8s_openapi::api::core::v1::Node;
use kube::api::ObjectMeta;
use kube::core::PartialObjectMeta;
use kube::runtime::reflector::store::Writer;
use kube::runtime::reflector::{self, ObjectRef, Store};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, ResourceExt};

use crate::api::in_pages;
use crate::names::ZONE_LABEL;

/// Clones share it.
#[derive(Clone)]
pub(crate) struct Zones(Store<PartialObjectMeta<Node>>);

impl Zones {
    /// The zones stay current for as long as the future runs.
    pub(crate) fn watch(client: Client) -> (Self, impl Future<Output = ()>) {
        let (nodes, writer) = reflector::store();
        (Self(nodes), watch_nodes(client, writer))
    }

    /// Waits for the first listing of the nodes.
    pub(crate) async fn wait_until_ready(&self) -> anyhow::Result<()> {
        Ok(self.0.wait_until_ready().await?)
    }

    pub(crate) fn of(&self, node: &str) -> Option<String> {
        self.0.get(&ObjectRef::new(node))?.labels().get(ZONE_LABEL).cloned()
    }
}

async fn watch_nodes(client: Client, writer: Writer<PartialObjectMeta<Node>>) {
    let keep_only_the_zone = |node: &mut PartialObjectMeta<Node>| {
        node.labels_mut().retain(|label, _| label == ZONE_LABEL);
        let ObjectMeta { name, labels, .. } = std::mem::take(&mut node.metadata);
        node.metadata = ObjectMeta { name, labels, ..ObjectMeta::default() };
    };
    let events = watcher(Api::all(client), in_pages()).default_backoff().modify(keep_only_the_zone);
    let handled = events.reflect(writer).for_each(async |event| {
        if let Err(error) = event {
            tracing::warn!(%error, "cannot watch nodes");
        }
    });
    handled.await;
}
