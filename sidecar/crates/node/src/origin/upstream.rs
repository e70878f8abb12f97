//! A group's settings, with what its requests to the origin share: credentials, the cap, and how they have fared.

use std::sync::Arc;
use std::time::Duration;

use http::Uri;
use parking_lot::Mutex;
use peerfill_crds::{Group, OriginTemplate, UnsafeKey};
use peerfill_store::Millis;
use peerfill_store::clock::Moment;
use peerfill_store::failure::{Failure, FailureKind};
use tokio::sync::Semaphore;
use xxhash_rust::xxh3::Xxh3;

use super::credentials::{Credentials, Secrets};
use super::ttls::Raises;

/// So many failures in a row are trouble, until a request succeeds or none has failed for a while.
const FAILURES_FOR_TROUBLE: usize = 3;
const TROUBLE_LASTS: Duration = Duration::from_secs(300);

#[derive(Clone)]
pub struct Upstream {
    pub group: Group,
    /// Names the origin in what is loaded from it. Secrets are no part of it, so that rotating one costs no load.
    pub source: u32,
    /// One for each of `maxLoads`.
    pub turns: Option<Arc<Semaphore>>,
    pub(crate) raises: Raises,
    credentials: Result<Credentials, String>,
    /// Why a newer definition of the group is not in use.
    pending: Option<String>,
    failures: Arc<Mutex<Failures>>,
}

#[derive(Default)]
struct Failures {
    in_a_row: usize,
    last: Moment,
    cause: String,
}

fn source_of(group: &Group) -> u32 {
    let mut hash = Xxh3::new();
    hash.update(group.origin.as_ref().map(OriginTemplate::to_string).unwrap_or_default().as_bytes());
    for header in &group.origin_headers {
        if let Some(value) = &header.value {
            hash.update(format!("\n{}:{value}", header.name.to_ascii_lowercase()).as_bytes());
        }
    }
    hash.digest() as u32
}

impl Upstream {
    pub fn new(group: Group, secrets: &Secrets) -> Self {
        Self {
            source: source_of(&group),
            turns: group.max_loads.map(|most| Arc::new(Semaphore::new(most.into()))),
            credentials: Credentials::of(&group, secrets),
            raises: Raises::default(),
            pending: None,
            failures: Arc::default(),
            group,
        }
    }

    /// What stays of a group that has left the settings, for the requests that began before. It is kept for good, so it is small.
    pub(crate) fn removed(&self) -> Self {
        let group = Group { origin_headers: Vec::new(), trusted_proxies: Vec::new(), ..self.group.clone() };
        Self {
            group,
            credentials: Err("the group was just removed from the settings".to_owned()),
            pending: None,
            ..self.clone()
        }
    }

    /// Settings often arrive before the secrets that they name, so a group that works stays as it is until then.
    pub fn changed_to(&self, group: Group, secrets: &Secrets, unix_now: Millis) -> Self {
        let mut changed = Self::new(group, secrets);
        if let (Err(cause), Ok(_)) = (&changed.credentials, &self.credentials) {
            return Self {
                pending: Some(format!("{cause}; the group's last valid settings stay in use")),
                ..self.clone()
            };
        }
        changed.raises = self.raises.after_change(&self.group, &changed.group, unix_now);
        if changed.group.max_loads == self.group.max_loads {
            changed.turns = self.turns.clone();
        }
        if changed.source == self.source {
            changed.failures = self.failures.clone();
        }
        changed
    }

    pub(crate) fn credentials(&self) -> Result<&Credentials, Failure> {
        let cannot =
            |cause| FailureKind::OriginFailed.because(format!("cannot send a request to the origin, because {cause}"));
        self.credentials.as_ref().map_err(cannot)
    }

    /// The URL that the app API loads for a key.
    pub(crate) fn url_for(&self, key: &[u8]) -> Result<Uri, Failure> {
        self.url(|template| template.url_for(key))
    }

    /// The URL that the proxy asks for a request target.
    pub fn url_at(&self, target: &[u8]) -> Result<Uri, Failure> {
        self.url(|template| template.url_at(target))
    }

    fn url(&self, make: impl FnOnce(&OriginTemplate) -> Result<Uri, UnsafeKey>) -> Result<Uri, Failure> {
        make(self.template()?).map_err(|error| FailureKind::BadInput.because(error.to_string()))
    }

    pub(crate) fn template(&self) -> Result<&OriginTemplate, Failure> {
        self.group.origin.as_ref().ok_or_else(|| {
            let name = &self.group.name;
            FailureKind::OriginFailed
                .because(format!("the group {name:?} has no origin; set its `origin` in the settings"))
        })
    }

    /// `fault` is why the origin could not be reached, or would not have this node.
    pub(crate) fn note_request(&self, fault: Option<String>, now: Moment) {
        let mut failures = self.failures.lock();
        let in_a_row = failures.in_a_row.saturating_add(1);
        *failures = fault.map(|cause| Failures { in_a_row, last: now, cause }).unwrap_or_default();
    }

    pub(crate) fn unread_secret(&self) -> Option<&String> {
        self.pending.as_ref().or(self.credentials.as_ref().err())
    }

    pub(crate) fn trouble(&self, now: Moment) -> Option<String> {
        let failures = self.failures.lock();
        let keeps_failing = failures.in_a_row >= FAILURES_FOR_TROUBLE && now < failures.last + TROUBLE_LASTS;
        self.unread_secret().or(keeps_failing.then_some(&failures.cause)).cloned()
    }
}
