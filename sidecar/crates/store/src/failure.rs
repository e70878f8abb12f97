//! Why a request failed, in a form that crosses the wire and is shared among a load's waiters.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub kind: FailureKind,
    /// The cause, and the way out.
    pub message: String,
}

/// Part of the peer protocol: add variants at the end only.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FailureKind {
    BadInput,
    KeyTooLong,
    TooLarge,
    PreconditionFailed,
    OriginFailed,
    OriginTimedOut,
    /// Nothing was changed, and the request may be sent again.
    Unavailable,
    /// A write may or may not have taken effect.
    OutcomeUnknown,
    Full,
    Internal,
    /// The fill lease that a write was to fill is over.
    FillLeaseLost,
    /// The key's value cannot take this read-modify-write.
    Conflict,
    /// A delete or a purge that the asked node will deliver later. No node sends it to another.
    Queued,
}

impl FailureKind {
    pub fn because(self, message: impl Into<String>) -> Failure {
        Failure { kind: self, message: message.into() }
    }
}

impl Failure {
    pub fn bug(what: &str) -> Self {
        FailureKind::Internal.because(format!("{what}, which is a bug in peerfill; please report it"))
    }

    pub fn unfitting_reply() -> Self {
        Self::bug("the key's owner sent an unexpected response")
    }

    /// For a write that has been made at its owner, but that not every holder or tier has confirmed.
    pub fn unconfirmed(cause: &str) -> Self {
        FailureKind::OutcomeUnknown.because(format!("the write may or may not persist, because {cause}; send it again"))
    }

    /// For a group or a key that a peer refuses. The sender found no fault with it, so the two have different settings
    /// for now.
    pub fn at_peer(self, name: &str) -> Self {
        FailureKind::Unavailable.because(format!("on {name:?}, {self}"))
    }

    pub fn panicked() -> Self {
        FailureKind::Internal
            .because("this request hit a bug in peerfill; please report it with the details from the node's log")
    }
}
