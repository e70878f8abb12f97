//! One ring's certificates: its keyring, the Secrets that pods mount, and the operator's own client certificate.

use std::time::Duration;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client};
use peerfill_crds::{CLIENT_NAME, MEMBER_NAME};
use serde_json::json;

use super::clock::{LONGEST_WAIT, unix_seconds};
use super::issue::Holder;
use super::keyring::Keyring;
use super::store::{self, renewed};
use super::tls::Credentials;
use crate::apply::Applier;
use crate::children;
use crate::cluster::{ClusterId, Watched};
use crate::membership::PeerClient;
use crate::problem::Problem;

const OPERATOR_NAME: &str = "operator.peerfill.invalid";

pub(super) fn holders() -> [Holder; 3] {
    [MEMBER_NAME, CLIENT_NAME, OPERATOR_NAME].map(|name| Holder {
        name: name.to_owned(),
        serves: name == MEMBER_NAME,
        calls: true,
    })
}

pub(crate) struct RingCertificates {
    api: Api<Secret>,
    peers: PeerClient,
    /// What `peers` was last given.
    in_use: Option<Credentials>,
    next_due: Duration,
}

impl RingCertificates {
    pub(crate) fn new(client: &Client, id: &ClusterId, peers: PeerClient) -> Self {
        Self { api: Api::namespaced(client.clone(), &id.namespace), peers, in_use: None, next_due: LONGEST_WAIT }
    }

    /// How long until [`Self::reconcile`] should be called again.
    pub(crate) fn next_due(&self) -> Duration {
        self.next_due
    }

    /// Needs no valid spec, so that a mistake in one cannot let a running ring's certificates expire.
    pub(crate) async fn reconcile(&mut self, cluster: &Watched, applier: &mut Applier) -> Result<(), Problem> {
        if !cluster.mutual_tls() {
            self.peers.call_without_tls();
            return Ok(());
        }
        self.renew(cluster, applier).await.inspect_err(|_| self.peers.stop_waiting())
    }

    /// A standby's part: takes up the keyring as the leader left it.
    pub(crate) async fn follow(&mut self, cluster: &Watched, applier: &mut Applier) -> Result<(), Problem> {
        if !cluster.mutual_tls() {
            self.peers.call_without_tls();
            return Ok(());
        }
        let secret = cluster.id().authority_secret();
        let keyring = applier.get(&secret).await?.as_ref().and_then(store::read);
        keyring.map_or(Ok(()), |keyring| self.call_with(&keyring, &secret))
    }

    fn call_with(&mut self, keyring: &Keyring, secret: &str) -> Result<(), Problem> {
        let own = credentials(keyring, secret, OPERATOR_NAME)?;
        if self.in_use.as_ref() != Some(&own) {
            let config = own.client_config().map_err(|error| unusable(secret, error))?;
            self.peers.call_with_tls(config).map_err(|error| unusable(secret, error))?;
            self.in_use = Some(own);
        }
        Ok(())
    }

    async fn renew(&mut self, cluster: &Watched, applier: &mut Applier) -> Result<(), Problem> {
        let id = cluster.id();
        let now = unix_seconds();
        let secret = id.authority_secret();
        let found = applier.get(&secret).await?;
        let keyring = renewed(&self.api, found, children::metadata(cluster, &secret), &holders(), now).await?;
        self.next_due = keyring.next_due(now);
        self.call_with(&keyring, &secret)?;
        for (holder, name) in [(MEMBER_NAME, id.member_secret()), (CLIENT_NAME, id.client_secret())] {
            let Credentials { trusted, own } = credentials(&keyring, &secret, holder)?;
            let [trusted, certificate, key] = [trusted, own.certificate, own.key].map(|pem| ByteString(pem.into()));
            let wanted = json!({
                "apiVersion": "v1", "kind": "Secret", "metadata": children::metadata(cluster, &name),
                "type": "kubernetes.io/tls",
                "data": {"ca.crt": trusted, "tls.crt": certificate, "tls.key": key},
            });
            let found = applier.get::<Secret>(&name).await?;
            applier.apply(found, &wanted).await?;
        }
        Ok(())
    }
}

fn credentials(keyring: &Keyring, secret: &str, holder: &str) -> Result<Credentials, Problem> {
    keyring.credentials(holder).ok_or_else(|| unusable(secret, format!("it has no certificate for {holder}")))
}

fn unusable(secret: &str, cause: impl ToString) -> Problem {
    Problem::BadKeyring { secret: secret.to_owned(), cause: cause.to_string() }
}
