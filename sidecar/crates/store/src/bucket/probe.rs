//! The check that the bucket creates an object only under a name that is free, which the log depends on.
//!
//! A bucket that overwrites instead lets two members commit under one number, and the first one's deletes are lost.

use super::context::Context;
use super::name::Name;
use super::objects::Unfit;
use super::sealed;
use crate::failure::Failure;

/// Every member uses the same object and none deletes it, so there is only ever one, and a probe cannot spoil another.
pub(super) async fn probe(bucket: &Context) -> Result<(), Failure> {
    // The first may find the name free.
    for _ in 0..2 {
        if !bucket.promptly(bucket.create(Name::Probe, sealed::encode(&()))).await? {
            return Ok(());
        }
    }
    Err(bucket.refuse(Unfit::Overwrites))
}
