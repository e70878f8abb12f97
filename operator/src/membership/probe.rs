//! One task a pod, which asks how it is and hands it the newest membership. So a dead pod delays no other.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::{Membership, NodeStatus};
use tokio::sync::{Notify, watch};
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout};

use super::observation::Contact;
use super::peer::{self, CallError, PeerClient};

/// How long a member may fail to answer before it is dropped.
const FAILURE_TIMEOUT: Duration = Duration::from_secs(3);
/// Between probes of a member that is in the ring and settled. With [`FAILURE_TIMEOUT`] and a time-out, it stays under
/// 5 s.
const SETTLED_INTERVAL: Duration = Duration::from_millis(500);
/// Between probes of any other pod.
const UNSETTLED_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Probed {
    pub contact: Contact,
    /// The newest membership that the pod was seen to hold. It may be newer than the operator's own.
    pub confirmed: Option<Arc<Membership>>,
}

pub(super) struct Target {
    pub client: PeerClient,
    pub cluster: String,
    pub name: String,
    pub address: SocketAddr,
}

/// Probes until it is dropped.
pub(super) struct Probe {
    findings: watch::Receiver<Probed>,
    task: AbortHandle,
}

impl Probe {
    /// `changed` is notified whenever the findings change.
    pub(super) fn start(target: Target, memberships: watch::Receiver<Arc<Membership>>, changed: Arc<Notify>) -> Self {
        let (sender, findings) = watch::channel(Probed::default());
        Self { findings, task: tokio::spawn(target.run(memberships, sender, changed)).abort_handle() }
    }

    pub(super) fn findings(&self) -> Probed {
        self.findings.borrow().clone()
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Target {
    async fn run(
        self,
        mut memberships: watch::Receiver<Arc<Membership>>,
        out: watch::Sender<Probed>,
        changed: Arc<Notify>,
    ) {
        self.client.wait_until_set_up().await;
        let mut findings = Probed::default();
        let mut silence = Duration::ZERO;
        let mut last_failure = None;
        let mut warned_at_epoch = None;
        loop {
            let membership = memberships.borrow_and_update().clone();
            let since = last_failure.take().unwrap_or_else(Instant::now);
            findings.contact = match self.status().await {
                Ok(mut status) => {
                    silence = Duration::ZERO;
                    if let Err(error) = self.sync_membership(&membership, &mut status, &mut findings.confirmed).await
                        && warned_at_epoch.replace(membership.epoch) != Some(membership.epoch)
                    {
                        tracing::warn!(cluster = self.cluster, pod = self.name, %error, "cannot sync the membership");
                    }
                    Contact::Answering(status)
                }
                Err(error) => {
                    // Time for which the operator itself was held up is not the pod's silence.
                    silence += since.elapsed().min(peer::TIMEOUT + UNSETTLED_INTERVAL);
                    last_failure = Some(Instant::now());
                    if matches!(findings.contact, Contact::Answering(_)) {
                        tracing::info!(cluster = self.cluster, pod = self.name, %error, "a probe failed");
                    }
                    let overdue = silence >= FAILURE_TIMEOUT;
                    match error {
                        CallError::Refused => Contact::Refusing { overdue },
                        CallError::TimedOut | CallError::Failed(_) => Contact::Silent { overdue },
                    }
                }
            };
            if out.send_replace(findings.clone()) != findings {
                changed.notify_one();
            }
            let at_rest = matches!(&findings.contact, Contact::Answering(it) if it.settled && it.epoch == membership.epoch)
                && membership.member(&self.name).is_some();
            if let Ok(Err(_publisher_gone)) =
                timeout(if at_rest { SETTLED_INTERVAL } else { UNSETTLED_INTERVAL }, memberships.changed()).await
            {
                return;
            }
        }
    }

    async fn status(&self) -> Result<NodeStatus, CallError> {
        let status = self.client.status(self.address).await?;
        // Another pod has the address now, which is no answer from this one.
        let ours = status.name == self.name && status.cluster.as_ref() == Some(&self.cluster);
        if ours { Ok(status) } else { Err(CallError::Refused) }
    }

    /// Brings the side that is behind up to date.
    async fn sync_membership(
        &self,
        membership: &Arc<Membership>,
        status: &mut NodeStatus,
        confirmed: &mut Option<Arc<Membership>>,
    ) -> Result<(), CallError> {
        // A pod that was deleted by force may outlive its name, and must not take its successor's slots for its own.
        let names_a_successor =
            membership.member(&self.name).is_some_and(|member| member.ip != Some(self.address.ip()));
        if status.epoch < membership.epoch && !names_a_successor {
            *status = self.client.push(self.address, membership).await?;
        }
        if status.epoch == membership.epoch {
            *confirmed = Some(membership.clone());
        } else if status.epoch > membership.epoch && confirmed.as_ref().is_none_or(|held| held.epoch < status.epoch) {
            *confirmed = Some(Arc::new(self.client.fetch(self.address).await?));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
