//! What a node may ask.

use std::time::Duration;

use peerfill_store::disk::Change;
use peerfill_store::slots::{Slot, SlotSet};
use peerfill_store::{EVERY_KEY, Record};
use serde::{Deserialize, Serialize};

use super::transfer::Page;
use crate::command::{KeyCommand, Read};
use crate::events::Poll;
use crate::headers::Headers;
use crate::ring::Hello;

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
    /// Return what you hold of this key, after its running load if `await_load`.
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
    /// Read this as the key's owner, and grant a near copy under this session if it is stored.
    GetNear {
        key: KeyName,
        load: bool,
        session: u64,
    },
    /// The sender has acted on this many invalidations. Answer with the next ones, or after a while with none.
    Renew {
        session: Option<u64>,
        confirmed: u64,
    },
    /// Grant near copies of the entries of replicated groups that this session lacks.
    Mirror {
        session: u64,
    },
    /// The sender has dropped every copy of this session.
    Return {
        session: u64,
    },
    /// As `Run` or `GetNear`, for a read that is not plain.
    Read {
        key: KeyName,
        read: Read,
        session: Option<u64>,
    },
    /// As `FallbackGet`, for a read that is not plain.
    FallbackRead {
        key: KeyName,
        read: Read,
    },
    /// Return at most `most` bytes of this stream, waiting a little for them.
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
    /// Return the next of what you changed in these slots in this epoch.
    Journal {
        epoch: u64,
        slots: SlotSet,
        after: Option<Change>,
    },
    /// As `Purge` and `PurgeHeld`, for every key.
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
    /// Return the next events that match, or after a while none.
    Events(Poll),
    Report,
    /// Say whether a copy of this key with a value of this length would fit.
    HasRoom {
        key: KeyName,
        length: u64,
    },
    /// As `Fetch`, but only while a write of yours to this key is unfinished. The sender is the slot's new owner.
    FetchUnfinished {
        key: KeyName,
    },
}

/// Each has its own connection, so that no heartbeat waits behind a large value and no request behind a transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    Control,
    Commands,
    Transfers,
}

impl Request {
    pub(crate) fn lane(&self) -> Lane {
        match self {
            Self::Run { .. } | Self::FallbackGet { .. } | Self::GetNear { .. } => Lane::Commands,
            Self::Read { .. } | Self::FallbackRead { .. } => Lane::Commands,
            Self::Fetch { .. } | Self::Pull(_) | Self::Mirror { .. } | Self::Piece { .. } => Lane::Transfers,
            Self::FetchUnfinished { .. } => Lane::Transfers,
            Self::Upload { .. } | Self::PullChanges { .. } | Self::OwnershipHistory | Self::Journal { .. } => {
                Lane::Transfers
            }
            Self::Purge(_) | Self::Flush { .. } | Self::Many { .. } | Self::Events(_) => Lane::Commands,
            _ => Lane::Control,
        }
    }

    /// Whether it is a client's business. The rest move slots and decide who may serve.
    pub(crate) fn is_for_clients_too(&self) -> bool {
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

    pub(crate) fn is_safe_to_repeat(&self) -> bool {
        match self {
            Self::Run { command, .. } => command.as_read().is_some(),
            Self::Many { commands, .. } => commands.iter().all(|(_, command)| command.as_read().is_some()),
            Self::Upload { .. } => false,
            _ => true,
        }
    }

    /// What it holds in memory that a caller chooses the size of, beside its records.
    pub(crate) fn header_bytes(&self) -> usize {
        match self {
            Self::Read { read, .. } | Self::FallbackRead { read, .. } => {
                read.proxied.as_ref().map_or(0, Headers::bytes)
            }
            Self::Many { commands, .. } => Self::bytes_for_many(commands.len()),
            _ => 0,
        }
    }

    /// The commands that run at once, and the small values that they return.
    pub(crate) fn bytes_for_many(count: usize) -> usize {
        count.min(96) * (6 << 10)
    }

    pub fn purge(tag: TagName) -> Self {
        if tag.tag == EVERY_KEY { Self::Flush { group: tag.group } } else { Self::Purge(tag) }
    }

    pub(crate) fn purge_held(tag: TagName, before: u64) -> Self {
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

    pub(crate) fn fallback_read(key: KeyName, read: &Read) -> Self {
        if read.is_plain() {
            Self::FallbackGet { key, load: read.load }
        } else {
            Self::FallbackRead { key, read: read.clone() }
        }
    }
}
