//! What travels with every request and every response.

use peerfill_store::Record;
use serde::{Deserialize, Serialize};

use super::request::{LockExpiryBounds, Request};
use super::response::Response;
use super::transfer::Batch;
use crate::command::Outcome;
use crate::ring::{Incarnation, Stamp};
use crate::trace::Trace;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Envelope {
    pub cluster: Option<String>,
    pub from: String,
    pub to: String,
    pub stamp: Stamp,
    /// The sender's membership as JSON, after a [`Response::NeedMembership`].
    pub membership: Option<String>,
    pub request: Request,
    /// Which answers the sender understands.
    pub revision: u8,
    /// The sender's, when it made the request.
    pub incarnation: Option<Incarnation>,
    /// The sender's, with a claim.
    pub stores: Option<Stores>,
    /// Of the caller's request, for a load that this one may start.
    pub trace: Option<Trace>,
}

impl Envelope {
    /// With none of the optional fields.
    pub fn new(from: &str, to: &str, stamp: Stamp, request: Request) -> Self {
        Self {
            cluster: None,
            from: from.to_owned(),
            to: to.to_owned(),
            stamp,
            membership: None,
            request,
            revision: REVISION,
            incarnation: None,
            stores: None,
            trace: None,
        }
    }
}

/// Names a node's disk and its bucket. 0 is none.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Stores {
    pub disk: u64,
    pub bucket: u64,
}

/// Rises when an answer may hold what an older node would misread.
pub const REVISION: u8 = 3;
/// From this revision on, an owner that gets `NotNow` for a change tells the key's holders again.
pub(crate) const TELLS_HOLDERS_AGAIN: u8 = 3;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Answer {
    pub stamp: Stamp,
    /// The answering node's membership as JSON, when the asking one is behind.
    pub membership: Option<String>,
    pub response: Response,
    /// The answering node's, to a claim.
    pub stores: Option<Stores>,
    /// To a claim.
    pub claim_extras: Option<Box<ClaimExtras>>,
}

/// What a member must know before it serves a slot, besides who holds it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClaimExtras {
    pub locks: LockExpiryBounds,
    pub has_subscribers: bool,
}

/// A message's records travel after it as they are, so that no value is copied to be encoded.
pub trait CarriesRecords {
    fn records(&mut self) -> Vec<&mut Record>;
}

impl CarriesRecords for Envelope {
    fn records(&mut self) -> Vec<&mut Record> {
        match &mut self.request {
            Request::Run { command, .. } => Vec::from_iter(command.record_mut()),
            Request::Many { commands, .. } => commands.iter_mut().filter_map(|(_, it)| it.record_mut()).collect(),
            Request::Upload { bytes, .. } => vec![bytes],
            _ => Vec::new(),
        }
    }
}

fn record_in(outcome: &mut Outcome) -> Option<&mut Record> {
    Some(&mut outcome.as_mut().ok()?.found_mut()?.record)
}

impl CarriesRecords for Answer {
    fn records(&mut self) -> Vec<&mut Record> {
        match &mut self.response {
            Response::Outcome(outcome) => Vec::from_iter(record_in(outcome)),
            Response::Outcomes(outcomes) => outcomes.iter_mut().flatten().filter_map(record_in).collect(),
            Response::Granted { found, .. } => vec![&mut found.record],
            Response::Piece { bytes } => vec![bytes],
            Response::Batch(Batch { entries, .. })
            | Response::Changes { batch: Batch { entries, .. }, .. }
            | Response::Mirrored { entries, .. } => entries.iter_mut().map(|entry| &mut entry.found.record).collect(),
            _ => Vec::new(),
        }
    }
}
