//! Moving slots between members when the membership changes.
//!
//! A new owner runs the [`tasks`] that the state machine asks for, and each holder answers them as a [`source`]. A member
//! that returns with a disk must [`verify`] its entries, by a [`recovery_plan`].

mod recovery_plan;
mod source;
mod tasks;
mod verify;

pub(crate) use source::HandoffSource;
pub(crate) use tasks::HandoffTasks;
pub(crate) use verify::Verifier;
