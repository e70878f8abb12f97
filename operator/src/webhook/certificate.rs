//! The webhook's own certificate. Its keyring is in a Secret, so that a new operator is trusted from its first moment.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::{StreamExt, stream};
use k8s_openapi::ByteString;
use k8s_openapi::api::admissionregistration::v1::MutatingWebhookConfiguration;
use k8s_openapi::api::core::v1::Secret;
use kube::api::{ObjectMeta, Patch, PatchParams};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, Resource};
use serde_json::json;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::OPERATOR;
use crate::certificates::{Holder, renewed, unix_seconds};
use crate::problem::ask;

const RETRY: Duration = Duration::from_secs(2);

/// Also puts the CA back whenever something, such as an upgrade of the chart, takes it out of the configuration.
pub async fn keep_renewed(client: Client, name: &str, renewals: watch::Sender<Option<TlsAcceptor>>) {
    let webhook = Webhook {
        holder: Holder { name: format!("{name}.{}.svc", client.default_namespace()), serves: true, calls: false },
        configurations: Api::all(client.clone()),
        secrets: Api::default_namespaced(client),
        name,
    };
    let named = || watcher::Config::default().fields(&format!("metadata.name={name}"));
    let mut changes = pin!(stream::select(
        watcher(webhook.configurations.clone(), named()).default_backoff().touched_objects().map(|it| it.map(drop)),
        watcher(webhook.secrets.clone(), named()).default_backoff().touched_objects().map(|it| it.map(drop)),
    ));
    loop {
        let rest = match webhook.renew().await {
            Ok((tls, rest)) => {
                renewals.send_replace(Some(tls));
                rest
            }
            Err(error) => {
                tracing::warn!("cannot set up the webhook's certificate: {error:#}");
                RETRY
            }
        };
        match timeout(rest, changes.next()).await {
            Ok(None) => return,
            Ok(Some(Err(error))) => tracing::warn!(%error, "cannot watch the webhook's configuration or Secret"),
            Ok(Some(Ok(()))) | Err(_) => {}
        }
    }
}

struct Webhook<'a> {
    name: &'a str,
    holder: Holder,
    configurations: Api<MutatingWebhookConfiguration>,
    secrets: Api<Secret>,
}

impl Webhook<'_> {
    /// Gives what to serve with, and how long until it should be called again.
    async fn renew(&self) -> anyhow::Result<(TlsAcceptor, Duration)> {
        let (name, now) = (self.name, unix_seconds());
        let configuration = self.configurations.get(name);
        let configuration = ask(&format!("read the MutatingWebhookConfiguration {name}"), configuration).await?;
        let found = ask(&format!("read the Secret {name}"), self.secrets.get_opt(name)).await?;
        let metadata = ObjectMeta {
            name: Some(name.to_owned()),
            // So that it goes when the chart is uninstalled.
            owner_references: Some(configuration.owner_ref(&()).into_iter().collect()),
            ..ObjectMeta::default()
        };
        let keyring = renewed(&self.secrets, found, metadata, std::slice::from_ref(&self.holder), now).await?;
        let credentials = keyring.credentials(&self.holder.name).context("the keyring lacks the webhook's name")?;
        let tls = TlsAcceptor::from(Arc::new(credentials.server_config()?));

        let bundle = ByteString(credentials.trusted.into());
        let behind: Vec<_> = (configuration.webhooks.iter().flatten())
            .filter(|webhook| webhook.client_config.ca_bundle.as_ref() != Some(&bundle))
            .map(|webhook| json!({"name": webhook.name, "clientConfig": {"caBundle": bundle}}))
            .collect();
        if !behind.is_empty() {
            let params = PatchParams { field_manager: Some(OPERATOR.to_owned()), ..PatchParams::default() };
            let patch = Patch::Strategic(json!({"webhooks": behind}));
            ask(&format!("give its CA to {name}"), self.configurations.patch(name, &params, &patch)).await?;
        }
        Ok((tls, keyring.rest(now)))
    }
}
