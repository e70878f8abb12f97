//! The work on keys that this node owns: [`read`], [`write`] and [`purge`]. [`run`] picks the one for a command.

mod plan;
mod purge;
mod read;
mod run;
mod write;

pub(crate) use purge::Purger;
pub(crate) use read::KeyReader;
pub(crate) use run::{Owner, SHORT_BATCH, run_some};
pub(crate) use write::{KeyWriter, unreachable_holder};
