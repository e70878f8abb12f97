//! The disk tier.

mod capacity;
mod crashes;
mod faults;
mod folder;
mod large;
mod returns;

use peerfill_e2e::Origin;

use super::book::{Book, value_of};
use super::*;

/// As [`ring_of`], and each member has a disk.
pub(super) async fn disk_ring_of(members: &[&str], settings: &str) -> (TestRing, Origin) {
    with_disks(ring_of(&[], settings).await, members).await
}

async fn heavy_disk_ring_of(members: &[&str], settings: &str) -> (TestRing, Origin) {
    with_disks(heavy_ring_of(&[], settings).await, members).await
}

async fn with_disks((mut ring, origin): (TestRing, Origin), members: &[&str]) -> (TestRing, Origin) {
    ring.give_disks(members);
    ring.form(members).await;
    (ring, origin)
}
