//! What a node may answer.

use std::time::Duration;

use peerfill_crds::Member;
use peerfill_store::disk::{Change, OwnershipHistory};
use peerfill_store::slots::SlotSet;
use peerfill_store::{Record, Usage};
use serde::{Deserialize, Serialize};

use super::transfer::{Batch, MovedEntry, Progress};
use crate::command::{Found, Outcome};
use crate::events::News;
use crate::near::Renewal;
use crate::ring::Ack;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Response {
    /// The request could not be decoded.
    Unsupported,
    /// The request is for another node or cluster, or for one that has stopped serving.
    Stranger,
    NeedMembership,
    /// The sender has this epoch with other members.
    Conflict,
    /// The request does not fit the answering node's membership, which is attached if it is newer.
    Moved,
    NotNow,
    Done,
    /// The answering node has no entry and no load for the key.
    Nothing,
    Ack(Ack),
    Outcome(Outcome),
    Usage(Usage),
    Holdings {
        slots: SlotSet,
        leavers: Vec<Leaver>,
        latest_version: u64,
        unrevoked_gone_in: Duration,
    },
    Batch(Batch),
    Progress(Progress),
    /// With the number of invalidations that the session had been sent by then.
    Granted {
        invalidation_count: u64,
        found: Found,
    },
    Renewal(Renewal),
    Mirrored {
        invalidation_count: u64,
        entries: Vec<MovedEntry>,
    },
    Piece {
        #[serde(skip)]
        bytes: Record,
    },
    /// The bytes that were asked for have left the stream's window.
    Lagged,
    Uploaded {
        stream: u64,
    },
    Changes {
        batch: Batch,
        /// Hashes and versions.
        same: Vec<(u64, u64)>,
    },
    OwnershipHistory(Box<OwnershipHistory>),
    /// Empty at its end.
    Journal(Vec<Change>),
    /// Of the first commands. One that has none, or `None`, is yet to be run.
    Outcomes(Vec<Option<Outcome>>),
    News(News),
    /// In JSON, so that it can gain fields.
    Report(String),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Leaver {
    name: String,
    address: String,
    ip: Option<std::net::IpAddr>,
}

impl From<&Member> for Leaver {
    fn from(member: &Member) -> Self {
        Self { name: member.name.clone(), address: member.address.clone(), ip: member.ip }
    }
}

impl From<Leaver> for Member {
    fn from(leaver: Leaver) -> Self {
        Self { ip: leaver.ip, ..Self::new(leaver.name, leaver.address) }
    }
}
