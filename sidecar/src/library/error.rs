//! What a call can fail with.

use peerfill_store::failure::{Failure, FailureKind};

/// What a loader or a [`Tier`](crate::Tier) fails with.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Its text gives the cause, and the way out.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// What a caller can do about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The node could not start as it was described.
    Setup,
    /// A key, value or tag is past a limit, or a group is not declared.
    BadInput,
    /// The loader or origin failed or timed out. All who waited for it get this, and nothing is kept.
    Load,
    /// Nothing was changed, and the call may be made again.
    Unavailable,
    /// A write may or may not have been made.
    OutcomeUnknown,
    /// The cache is full, and `eviction` is none.
    Full,
    /// A bug in peerfill.
    Internal,
    /// A delete or a purge that the ring could not take now. This node will deliver it later.
    Queued,
}

impl Error {
    /// Which kind it is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(super) fn setup(cause: impl std::fmt::Display) -> Self {
        Self { kind: ErrorKind::Setup, message: format!("{cause:#}") }
    }
}

#[doc(hidden)]
impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        use FailureKind as F;
        let kind = match failure.kind {
            F::BadInput | F::KeyTooLong | F::TooLarge | F::PreconditionFailed | F::FillLeaseLost | F::Conflict => {
                ErrorKind::BadInput
            }
            F::OriginFailed | F::OriginTimedOut => ErrorKind::Load,
            F::Unavailable => ErrorKind::Unavailable,
            F::OutcomeUnknown => ErrorKind::OutcomeUnknown,
            F::Queued => ErrorKind::Queued,
            F::Full => ErrorKind::Full,
            F::Internal => ErrorKind::Internal,
        };
        Self { kind, message: failure.message }
    }
}
