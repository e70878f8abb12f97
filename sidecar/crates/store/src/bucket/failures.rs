//! How the bucket fails.

use crate::failure::{Failure, FailureKind};

pub(super) fn unavailable() -> Failure {
    FailureKind::Unavailable
        .because("the key's owner cannot use the object store now, so nothing was written; retry, and check its log")
}

pub(super) fn unrecorded() -> Failure {
    FailureKind::OutcomeUnknown.because(
        "the write may or may not persist, because it could not be recorded in the object store; send it again",
    )
}
