//! A CA, the certificates that it signed, and their renewal. It is handed the time, in Unix seconds.
//!
//! Pods see a changed Secret at different moments. So a CA is replaced in three steps, each of which works with the one
//! before: its successor is trusted, then the successor signs, and then the old one is no longer trusted.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::clock::LONGEST_WAIT;
use super::issue::{Authority, Holder, Pair};
use super::tls::Credentials;

const DAY: u64 = 24 * 3600;
const LEAF_LIFETIME: u64 = 365 * DAY;
/// Early, so that a ring outlasts an operator that is down for most of a year.
const LEAF_RENEWED_AFTER: u64 = 30 * DAY;
const AUTHORITY_LIFETIME: u64 = 5 * 365 * DAY;
/// What is left of a CA's lifetime when its successor is made. More than a leaf's, which is thus never cut short.
const AUTHORITY_RESERVE: u64 = 2 * 365 * DAY;
/// Between the steps that replace a CA.
const OVERLAP: u64 = 7 * DAY;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Keyring {
    signer: Authority,
    successor: Option<Successor>,
    predecessor: Option<Predecessor>,
    /// By their DNS names.
    leaves: BTreeMap<String, Pair>,
    leaves_due: u64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Successor {
    authority: Authority,
    signs_from: u64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Predecessor {
    certificate: String,
    trusted_until: u64,
}

impl Keyring {
    pub(super) fn new(holders: &[Holder], now: u64) -> Result<Self, rcgen::Error> {
        let signer = Authority::new(now, now + AUTHORITY_LIFETIME)?;
        Self { signer, successor: None, predecessor: None, leaves: BTreeMap::new(), leaves_due: 0 }.at(holders, now)
    }

    /// The keyring as it should be at `now`. Each wait counts from the step before it, however late that was taken.
    pub(super) fn at(mut self, holders: &[Holder], now: u64) -> Result<Self, rcgen::Error> {
        self.predecessor.take_if(|old| old.trusted_until <= now);
        if let Some(successor) = self.successor.take_if(|next| next.signs_from <= now) {
            let old = std::mem::replace(&mut self.signer, successor.authority);
            self.predecessor = Some(Predecessor { certificate: old.pair.certificate, trusted_until: now + OVERLAP });
            self.leaves_due = now;
        }
        if self.signer.expires <= now {
            // All that it signed has expired with it, so there is nothing to overlap with.
            return Self::new(holders, now);
        }
        if self.successor.is_none() && self.successor_due() <= now {
            let signs_from = now + OVERLAP.min((self.signer.expires - now).div_ceil(2));
            self.successor = Some(Successor { authority: Authority::new(now, now + AUTHORITY_LIFETIME)?, signs_from });
        }
        if self.leaves_due <= now || holders.iter().any(|holder| !self.leaves.contains_key(&holder.name)) {
            let issue =
                |holder: &Holder| Ok((holder.name.clone(), self.signer.issue(holder, now, now + LEAF_LIFETIME)?));
            self.leaves = holders.iter().map(issue).collect::<Result<_, rcgen::Error>>()?;
            self.leaves_due = now + LEAF_RENEWED_AFTER;
        }
        Ok(self)
    }

    /// How long until [`Self::at`] should be called again.
    pub(crate) fn next_due(&self, now: u64) -> Duration {
        Duration::from_secs(self.next_change().saturating_sub(now).max(1)).min(LONGEST_WAIT)
    }

    /// None for a name that was not among the holders.
    pub(crate) fn credentials(&self, name: &str) -> Option<Credentials> {
        let trusted = [
            self.predecessor.as_ref().map(|old| old.certificate.as_str()),
            Some(self.signer.pair.certificate.as_str()),
            self.successor.as_ref().map(|next| next.authority.pair.certificate.as_str()),
        ];
        Some(Credentials { trusted: trusted.into_iter().flatten().collect(), own: self.leaves.get(name)?.clone() })
    }

    fn successor_due(&self) -> u64 {
        self.signer.expires.saturating_sub(AUTHORITY_RESERVE)
    }

    fn next_change(&self) -> u64 {
        let succession = self.successor.as_ref().map_or(self.successor_due(), |next| next.signs_from);
        let retirement = self.predecessor.as_ref().map_or(u64::MAX, |old| old.trusted_until);
        self.leaves_due.min(succession).min(retirement)
    }
}

#[cfg(test)]
mod tests;
