//! What nodes say to each other.
//!
//! The encoding is postcard, which goes by position. Members of neighbouring releases share a ring, so change no
//! field and no variant here: add a variant at the end, and expect [`Response::Unsupported`] from an older node.
//! `tests/released/peer.rs` holds the bytes.
//!
//! A reader passes over what follows the last field of an [`Envelope`] or an [`Answer`]. So a field may be added at the
//! end of those two, if it is read as its default where the message ends before it.

use std::time::Duration;

use peerfill_crds::Member;
use peerfill_store::disk::{Change, OwnershipHistory};
use peerfill_store::slots::{Slot, SlotSet};
use peerfill_store::{Cursor, EVERY_KEY, Heat, Record, Usage};
use serde::{Deserialize, Serialize};

use crate::caching::Headers;
use crate::command::{Found, KeyCommand, Outcome, Read};
use crate::events::{News, Poll};
use crate::near::Renewal;
use crate::ring::{Ack, Hello, Incarnation, Stamp};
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

/// Names a node's disk and its bucket. 0 is none.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Stores {
    pub disk: u64,
    pub bucket: u64,
}

/// Rises when an answer may hold what an older node would misread.
pub const REVISION: u8 = 2;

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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LockExpiryBounds {
    /// How much longer a lock in each may be held.
    pub slots: Vec<(Slot, Duration)>,
    /// No lower than any fencing token that the sender knows of.
    pub latest_version: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyName {
    pub group: String,
    pub key: Vec<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TagName {
    pub group: String,
    pub tag: Vec<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Hello(Hello),
    /// Run this as the key's owner.
    Run {
        key: KeyName,
        command: KeyCommand,
        /// A write's deadline, in Unix microseconds on the receiver's clock.
        apply_by: Option<u64>,
    },
    /// Read this for an owner that cannot be reached.
    FallbackGet {
        key: KeyName,
        load: bool,
    },
    Usage {
        group: String,
    },
    /// Stop serving the sender's slots, and say which of them you hold.
    Claim,
    /// Agree to go on without this node.
    VoteOut {
        name: String,
    },
    /// Give what you hold of this key, after its running load if `await_load`.
    Fetch {
        key: KeyName,
        await_load: bool,
    },
    Pull(Page),
    Release(SlotSet),
    /// Pull this page from the sender, as a copy.
    Copy(Page),
    /// Drop what you hold of this key from before `version`, and if `keep`, fetch the new entry in its place.
    Changed {
        key: KeyName,
        version: u64,
        keep: bool,
    },
    /// Read this as the key's owner, and lend it under this session if it is stored.
    GetNear {
        key: KeyName,
        load: bool,
        session: u64,
    },
    /// The sender has acted on this many recalls. Answer with the next ones, or after a while with none.
    Renew {
        session: Option<u64>,
        confirmed: u64,
    },
    /// Lend the entries of replicated groups that this session lacks.
    Mirror {
        session: u64,
    },
    /// The sender has dropped every copy of this session.
    Return {
        session: u64,
    },
    /// As `Run` or `Borrow`, for a read that is not plain.
    Read {
        key: KeyName,
        read: Read,
        session: Option<u64>,
    },
    /// As `StandIn`, for one.
    FallbackRead {
        key: KeyName,
        read: Read,
    },
    /// Give up to `most` bytes of this stream, waiting a little for them.
    Piece {
        stream: u64,
        offset: u64,
        most: u32,
    },
    EndStream {
        stream: u64,
    },
    /// Drop the tag's keys in your slots, wherever they are held.
    Purge(TagName),
    /// Drop the tag's keys in the sender's slots, from before this version.
    PurgeHeld {
        tag: TagName,
        before: u64,
    },
    /// Take the next piece of a value that a write is going to name. The first opens its stream.
    Upload {
        key: KeyName,
        stream: Option<u64>,
        is_last: bool,
        #[serde(skip)]
        bytes: Record,
    },
    /// As `Pull`, but only name the entries that the sender has already. These are their hashes XOR their versions.
    PullChanges {
        page: Page,
        known: Vec<u64>,
    },
    OwnershipHistory,
    /// Give the next of what you changed in these slots in this epoch.
    Journal {
        epoch: u64,
        slots: SlotSet,
        after: Option<Change>,
    },
    /// As `Purge` and `Scrub`, for every key.
    Flush {
        group: String,
    },
    FlushHeld {
        group: String,
        before: u64,
    },
    /// As a `Run` of each, in no order.
    Many {
        commands: Vec<(KeyName, KeyCommand)>,
        apply_by: Option<u64>,
    },
    LockExpiryBounds(LockExpiryBounds),
    /// Give the next events that match, or after a while none.
    Events(Poll),
    Report,
    /// Say whether a copy of this key with a value of this length would fit.
    HasRoom {
        key: KeyName,
        length: u64,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Response {
    /// The request could not be decoded.
    Unsupported,
    /// The request is for another node or cluster, or for one that has stopped serving.
    Stranger,
    NeedMembership,
    /// The sender has this epoch with other members.
    Conflict,
    /// The request does not fit the answering node's list, which is attached if it is newer.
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
    /// With the number of recalls that the session had been sent by then.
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

/// As many entries of these slots, in order, as make a batch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Page {
    pub slots: Vec<Slot>,
    /// Where to start in the first slot.
    pub after: Cursor,
    pub pass: Pass,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Pass {
    /// Entries that have been read.
    Hot,
    Cold,
    All,
}

/// A batch ends with the entry that passes either. Requests wait behind at most one batch on each connection.
pub(crate) const BATCH_BYTES: usize = 256 << 10;
pub(crate) const BATCH_ENTRIES: usize = 512;
/// Entries that a batch only names, as its receiver has them already.
pub(crate) const BATCH_NAMES: usize = 4096;
/// A quarter of the least `memory`, which any node can receive in one message. A longer value goes as a stream.
pub(crate) const LONGEST_SENT_WHOLE: usize = 8 << 20;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Batch {
    pub entries: Vec<MovedEntry>,
    pub progress: Progress,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MovedEntry {
    pub group: String,
    pub heat: Heat,
    pub found: Found,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    /// How many of the page's slots were walked to their end.
    pub finished: usize,
    /// Where to go on in the next one.
    pub after: Cursor,
    /// Slots with a load running, whose result is still to come.
    pub loading: Vec<Slot>,
}

/// Each has its own connection, so that no heartbeat waits behind a large value and no request behind a transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Control,
    Commands,
    Transfers,
}

impl Request {
    pub fn lane(&self) -> Lane {
        match self {
            Self::Run { .. } | Self::FallbackGet { .. } | Self::GetNear { .. } => Lane::Commands,
            Self::Read { .. } | Self::FallbackRead { .. } => Lane::Commands,
            Self::Fetch { .. } | Self::Pull(_) | Self::Mirror { .. } | Self::Piece { .. } => Lane::Transfers,
            Self::Upload { .. } | Self::PullChanges { .. } | Self::OwnershipHistory | Self::Journal { .. } => {
                Lane::Transfers
            }
            Self::Purge(_) | Self::Flush { .. } | Self::Many { .. } | Self::Events(_) => Lane::Commands,
            _ => Lane::Control,
        }
    }

    /// Whether it is a client's business. The rest move slots and decide who may serve.
    pub fn is_for_clients_too(&self) -> bool {
        matches!(
            self,
            Self::Hello(_)
                | Self::Run { .. }
                | Self::FallbackGet { .. }
                | Self::Usage { .. }
                | Self::GetNear { .. }
                | Self::Renew { .. }
                | Self::Return { .. }
                | Self::Read { .. }
                | Self::FallbackRead { .. }
                | Self::Piece { .. }
                | Self::EndStream { .. }
                | Self::Purge(_)
                | Self::Upload { .. }
                | Self::Flush { .. }
                | Self::Many { .. }
                | Self::Events(_)
                | Self::Report
        )
    }

    pub fn is_safe_to_repeat(&self) -> bool {
        match self {
            Self::Run { command, .. } => command.as_read().is_some(),
            Self::Many { commands, .. } => commands.iter().all(|(_, command)| command.as_read().is_some()),
            Self::Upload { .. } => false,
            _ => true,
        }
    }

    /// What it holds in memory that a caller chooses the size of, beside its records.
    pub fn header_bytes(&self) -> usize {
        match self {
            Self::Read { read, .. } | Self::FallbackRead { read, .. } => {
                read.proxied.as_ref().map_or(0, Headers::bytes)
            }
            Self::Many { commands, .. } => Self::bytes_for_many(commands.len()),
            _ => 0,
        }
    }

    /// The commands that run at once, and the small values that they give.
    pub fn bytes_for_many(count: usize) -> usize {
        count.min(96) * (6 << 10)
    }

    pub fn purge(tag: TagName) -> Self {
        if tag.tag == EVERY_KEY { Self::Flush { group: tag.group } } else { Self::Purge(tag) }
    }

    pub fn purge_held(tag: TagName, before: u64) -> Self {
        if tag.tag == EVERY_KEY {
            Self::FlushHeld { group: tag.group, before }
        } else {
            Self::PurgeHeld { tag, before }
        }
    }

    /// In the shortest form that fits it.
    pub fn read(key: KeyName, read: &Read, session: Option<u64>) -> Self {
        match session {
            _ if !read.is_plain() => Self::Read { key, read: read.clone(), session },
            Some(session) => Self::GetNear { key, load: read.load, session },
            None => Self::Run { key, command: KeyCommand::Get { load: read.load }, apply_by: None },
        }
    }

    pub fn fallback_read(key: KeyName, read: &Read) -> Self {
        match read.is_plain() {
            true => Self::FallbackGet { key, load: read.load },
            false => Self::FallbackRead { key, read: read.clone() },
        }
    }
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
