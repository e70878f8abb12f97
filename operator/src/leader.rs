//! Which replica writes: the one that holds a Lease. Each write of the Lease is a compare-and-swap.
//!
//! A term is counted on each replica's own monotonic clock, so wall clocks do not matter. A leader whose renewal is late
//! goes on until it sees a successor, or for [`GRACE`]: a short term would otherwise stop all work whenever the API
//! server is slow. Two leaders for a moment do no harm, since memberships, keyrings and statuses are written by
//! compare-and-swap and children are the same from either.
//!
//! `kube-lease-manager` does not serve here: its standby sleeps through a resignation.

use std::convert::Infallible;
use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};

use crate::api::call_api;
use crate::problem::Problem;

/// How often in a term the leader renews it, and how often a standby polls.
const RENEWALS: u32 = 3;
const POLLS: u32 = 6;
const GRACE: Duration = Duration::from_secs(15);

/// The end of this replica's term, if it has had one.
#[derive(Clone)]
pub(crate) struct Leadership(watch::Receiver<Option<Instant>>);

impl Leadership {
    pub(crate) fn is_ours(&self) -> bool {
        runs(*self.0.borrow())
    }

    /// Waits until this replica takes the Lease, or finds that it has lost it.
    pub(crate) async fn changed(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending().await
        }
    }
}

fn runs(term_end: Option<Instant>) -> bool {
    term_end.is_some_and(|end| Instant::now() < end)
}

pub(crate) struct Election {
    api: Api<Lease>,
    name: String,
    identity: String,
    seconds: u16,
    term_end: watch::Sender<Option<Instant>>,
    /// The Lease as it was last read or written, and since when it has been known to be so.
    seen: Option<(Lease, Instant)>,
}

impl Election {
    /// `name` is the Lease's, `identity` this replica's, and `seconds` the length of a term.
    pub(crate) fn new(client: Client, name: String, identity: String, seconds: u16) -> Self {
        Self {
            api: Api::default_namespaced(client),
            name,
            identity,
            seconds,
            term_end: watch::Sender::new(None),
            seen: None,
        }
    }

    pub(crate) fn leadership(&self) -> Leadership {
        Leadership(self.term_end.subscribe())
    }

    pub(crate) async fn campaign(&mut self) -> Infallible {
        let mut renewed = false;
        let mut last_problem = None;
        loop {
            let began = Instant::now();
            let outcome = if renewed { self.acquire().await } else { self.read_and_acquire().await };
            renewed = outcome == Ok(true);
            let problem = outcome.err().filter(|problem| !matches!(problem, Problem::Overtaken { .. }));
            if let Some(problem) = problem.as_ref().filter(|_| problem != last_problem) {
                tracing::warn!("{problem}");
            }
            last_problem = problem;
            let next = began + self.term() / if renewed { RENEWALS } else { POLLS };
            let lapse = self.seen.as_ref().map(|(lease, since)| *since + self.claim_on(lease));
            sleep_until(lapse.filter(|lapse| *lapse > Instant::now()).map_or(next, |lapse| lapse.min(next))).await;
        }
    }

    /// Lets a standby take over at once.
    pub(crate) async fn resign(mut self) {
        let led = self.term_end.send_replace(None).is_some();
        let release = async {
            // A renewal may have been cut short, and landed all the same.
            self.read().await?;
            if let Some((mut lease, _)) = self.seen.take().filter(|(lease, _)| holder(lease) == Some(&self.identity)) {
                lease.spec.get_or_insert_default().holder_identity = None;
                self.write(&lease).await?;
            }
            Ok::<_, Problem>(())
        };
        if led && timeout(Duration::from_secs(2), release).await != Ok(Ok(())) {
            tracing::warn!("could not release the Lease; it will expire instead");
        }
    }

    async fn read_and_acquire(&mut self) -> Result<bool, Problem> {
        self.read().await?;
        self.acquire().await
    }

    /// Whether it took or renewed the Lease. It goes by the Lease as last seen, so a leader needs no read.
    async fn acquire(&mut self) -> Result<bool, Problem> {
        let lease = match &self.seen {
            Some((lease, since)) if since.elapsed() < self.claim_on(lease) => {
                if self.term_end.send_if_modified(|term_end| term_end.take().is_some()) {
                    tracing::info!(leader = holder(lease), "standing by");
                }
                return Ok(false);
            }
            Some((lease, _)) => lease.clone(),
            None => Lease { metadata: ObjectMeta { name: Some(self.name.clone()), ..Default::default() }, spec: None },
        };
        let end = Instant::now() + self.term() + GRACE;
        self.seen = Some((self.write(&self.claimed(lease)).await?, Instant::now()));
        // A renewal wakes nobody.
        if self.term_end.send_if_modified(|term_end| !runs(term_end.replace(end))) {
            tracing::info!("leading");
        }
        Ok(true)
    }

    async fn read(&mut self) -> Result<(), Problem> {
        let found = call_api(&format!("read the Lease {}", self.name), self.api.get_opt(&self.name)).await?;
        if found.as_ref().map(|lease| &lease.spec) != self.seen.as_ref().map(|(lease, _)| &lease.spec) {
            self.seen = found.map(|lease| (lease, Instant::now()));
        } else if let (Some(found), Some((lease, _))) = (found, &mut self.seen) {
            *lease = found;
        }
        Ok(())
    }

    async fn write(&self, lease: &Lease) -> Result<Lease, Problem> {
        let action = format!("write the Lease {}", self.name);
        let params = PostParams::default();
        match lease.metadata.resource_version {
            Some(_) => call_api(&action, self.api.replace(&self.name, &params, lease)).await,
            None => call_api(&action, self.api.create(&params, lease)).await,
        }
    }

    fn claimed(&self, mut lease: Lease) -> Lease {
        let now = MicroTime(Timestamp::now());
        let is_new = holder(&lease) != Some(&self.identity);
        let before = lease.spec.take().unwrap_or_default();
        lease.spec = Some(LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(self.seconds.into()),
            acquire_time: if is_new { Some(now.clone()) } else { before.acquire_time },
            lease_transitions: Some(before.lease_transitions.map_or(0, |count| count.saturating_add(is_new.into()))),
            renew_time: Some(now),
            ..before
        });
        lease
    }

    /// For how long after its last change this Lease is somebody else's.
    fn claim_on(&self, lease: &Lease) -> Duration {
        let of_another = holder(lease).is_some_and(|holder| *holder != self.identity);
        let seconds = lease.spec.as_ref().and_then(|spec| spec.lease_duration_seconds).filter(|_| of_another);
        Duration::from_secs(seconds.map_or(0, |seconds| seconds.unsigned_abs().into()))
    }

    fn term(&self) -> Duration {
        Duration::from_secs(self.seconds.into())
    }
}

fn holder(lease: &Lease) -> Option<&String> {
    lease.spec.as_ref()?.holder_identity.as_ref().filter(|holder| !holder.is_empty())
}
