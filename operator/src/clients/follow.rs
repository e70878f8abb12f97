//! The step of a pass that concerns the cache's clients.

use std::sync::Arc;
use std::time::Duration;

use kube::Client;
use peerfill_crds::ClientDefaults;

use super::census::{Census, Surroundings};
use super::settings::{ClientSettings, SettingsSender};
use super::template::ClientTemplate;
use crate::cluster::{ClusterId, Watched};

pub(crate) struct Clients {
    surroundings: Arc<Surroundings>,
    sender: SettingsSender,
    next_due: Option<Duration>,
}

impl Clients {
    pub(crate) fn new(client: &Client, id: &ClusterId, surroundings: Arc<Surroundings>) -> Self {
        Self { surroundings, sender: SettingsSender::new(client, id), next_due: None }
    }

    /// How long until [`Self::follow`] should be called again, if it should. It says so once for each call, so
    /// that a pass which fails before this step keeps its own backoff.
    pub(crate) fn take_next_due(&mut self) -> Option<Duration> {
        self.next_due.take()
    }

    /// Sends `settings`, which are the ring's own, to the clients that lack them, and counts the clients. None until
    /// the pods have been listed, and while `spec.client` is invalid.
    pub(crate) async fn follow(
        &mut self,
        cluster: &Watched,
        settings: Option<String>,
        defaults: &ClientDefaults,
    ) -> Option<Census> {
        let pods = self.surroundings.pods.concerning(&cluster.id())?;
        self.sender.send(&pods, settings.clone().map(|file| ClientSettings::new(cluster, file)).as_ref()).await;
        self.next_due = self.sender.next_due();
        let template = ClientTemplate::new(cluster, settings, defaults).ok()?;
        Some(Census::take(&pods, &template, &self.surroundings))
    }
}
