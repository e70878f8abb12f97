//! How the disk fails.

use std::io;

use crate::failure::{Failure, FailureKind};

pub(super) fn damage() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a checksum does not match")
}

pub(super) fn cut_short() -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        "the log has lost a part that had been synced, so older entries are dropped",
    )
}

pub(super) fn failing() -> Failure {
    FailureKind::Unavailable
        .because("the key's owner has a disk that is failing, full or too slow; retry, and check its log")
}

pub(super) fn full() -> Failure {
    FailureKind::Full
        .because("the disk tier is full and `eviction` is none; delete keys, or raise `disk.size` and `memory`")
}

pub(super) fn is_volume_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
