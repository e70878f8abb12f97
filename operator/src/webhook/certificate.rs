//! The webhook's own certificate. Its keyring is in a Secret, so that a new operator is trusted from its first moment.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, stream};
use k8s_openapi::ByteString;
use k8s_openapi::api::admissionregistration::v1::{MutatingWebhookConfiguration, ValidatingWebhookConfiguration};
use k8s_openapi::api::core::v1::Secret;
use kube::api::{ObjectMeta, Patch};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, Resource};
use serde::de::DeserializeOwned;
use serde_json::json;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::api::{call_api, patch_as_operator};
use crate::certificates::{Holder, renewed, unix_seconds};
use crate::problem::Problem;

const RETRY: Duration = Duration::from_secs(2);

/// Also puts the CA back whenever something, such as an upgrade of the chart, takes it out of the configuration.
pub(super) async fn keep_renewed(client: Client, name: &str, renewals: watch::Sender<Option<TlsAcceptor>>) {
    let webhook = Webhook {
        holder: Holder { name: format!("{name}.{}.svc", client.default_namespace()), serves: true, calls: false },
        mutating: Api::all(client.clone()),
        validating: Api::all(client.clone()),
        secrets: Api::default_namespaced(client),
        name,
    };
    let mut changes = stream::select_all([
        changes_to(webhook.mutating.clone(), name),
        changes_to(webhook.validating.clone(), name),
        changes_to(webhook.secrets.clone(), name),
    ]);
    loop {
        let next_due = match webhook.renew().await {
            Ok((tls, next_due)) => {
                renewals.send_replace(Some(tls));
                next_due
            }
            Err(error) => {
                tracing::warn!("cannot set up the webhook's certificate: {error:#}");
                RETRY
            }
        };
        match timeout(next_due, changes.next()).await {
            Ok(None) => return,
            Ok(Some(Err(error))) => tracing::warn!(%error, "cannot watch the webhook's configuration or Secret"),
            Ok(Some(Ok(()))) | Err(_) => {}
        }
    }
}

fn changes_to<K: Object>(api: Api<K>, name: &str) -> BoxStream<'static, watcher::Result<()>> {
    let named = watcher::Config::default().fields(&format!("metadata.name={name}"));
    watcher(api, named).default_backoff().touched_objects().map(|change| change.map(drop)).boxed()
}

trait Object: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static {}

impl<K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static> Object for K {}

struct Webhook<'a> {
    name: &'a str,
    holder: Holder,
    mutating: Api<MutatingWebhookConfiguration>,
    validating: Api<ValidatingWebhookConfiguration>,
    secrets: Api<Secret>,
}

impl Webhook<'_> {
    /// Returns what to serve with, and how long until it should be called again.
    async fn renew(&self) -> anyhow::Result<(TlsAcceptor, Duration)> {
        let name = self.name;
        let now = unix_seconds();
        let mutating =
            call_api(&format!("read the MutatingWebhookConfiguration {name}"), self.mutating.get(name)).await?;
        let validating = self.validating.get_opt(name);
        let validating = call_api(&format!("read the ValidatingWebhookConfiguration {name}"), validating).await?;
        let found = call_api(&format!("read the Secret {name}"), self.secrets.get_opt(name)).await?;
        let metadata = ObjectMeta {
            name: Some(name.to_owned()),
            // So that it goes when the chart is uninstalled.
            owner_references: Some(mutating.owner_ref(&()).into_iter().collect()),
            ..ObjectMeta::default()
        };
        let keyring = renewed(&self.secrets, found, metadata, std::slice::from_ref(&self.holder), now).await?;
        let credentials =
            keyring.credentials(&self.holder.name).context("the keyring has no certificate for the webhook's name")?;
        let tls = TlsAcceptor::from(Arc::new(credentials.server_config()?));

        let bundle = ByteString(credentials.trusted.into());
        let webhooks = mutating.webhooks.into_iter().flatten();
        self.trust(&self.mutating, webhooks.map(|it| (it.name, it.client_config.ca_bundle)).collect(), &bundle).await?;
        let webhooks = validating.and_then(|configuration| configuration.webhooks).into_iter().flatten();
        self.trust(&self.validating, webhooks.map(|it| (it.name, it.client_config.ca_bundle)).collect(), &bundle)
            .await?;
        Ok((tls, keyring.next_due(now)))
    }

    /// `webhooks` has the name of each in the configuration, and the CAs that it trusts now.
    async fn trust<K: Object>(
        &self,
        api: &Api<K>,
        webhooks: Vec<(String, Option<ByteString>)>,
        bundle: &ByteString,
    ) -> Result<(), Problem> {
        let behind: Vec<_> = (webhooks.iter().filter(|(_, trusted)| trusted.as_ref() != Some(bundle)))
            .map(|(name, _)| json!({"name": name, "clientConfig": {"caBundle": bundle}}))
            .collect();
        if !behind.is_empty() {
            let params = patch_as_operator();
            let patch = Patch::Strategic(json!({"webhooks": behind}));
            let action = format!("set the CA bundle of the {} {}", K::kind(&()), self.name);
            call_api(&action, api.patch(self.name, &params, &patch)).await?;
        }
        Ok(())
    }
}
