//! What a read-modify-write returns.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::info::ItemInfo;
use crate::found::Found;

/// It becomes a command's `Reply` before it crosses the wire.
#[derive(Debug)]
pub enum RmwReply {
    Value(Found),
    Deleted,
    Counted(i64),
    Lock(LockReply),
    Allowance(Allowance),
    Item(ItemReply),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockReply {
    Granted {
        fencing_token: u64,
    },
    Released,
    /// Another holds it, or the caller does not.
    Refused,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Allowance {
    pub remaining: u32,
    /// Until all of it is back.
    pub whole_in: Duration,
    /// For a request that is denied, until one would be allowed.
    pub retry_in: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ItemReply {
    Done(ItemInfo),
    Missing,
    /// It has another CAS.
    Differs,
    NotStored,
    NotANumber,
}
