//! How the bucket fails.

use super::objects::Unfit;
use crate::failure::{Failure, FailureKind};

pub(super) fn unavailable() -> Failure {
    FailureKind::Unavailable
        .because("the key's owner cannot use the object store now, so nothing was written; retry, and check its log")
}

pub(super) fn refusal(unfit: Unfit) -> String {
    format!("the object store is refused and writes fail, because {unfit}")
}

pub(super) fn unrecorded() -> Failure {
    FailureKind::OutcomeUnknown.because(
        "the write may or may not persist, because it could not be recorded in the object store; send it again",
    )
}
