//! What a node does without being asked: [`heartbeats`], the [`background`] tasks, following its [`groups`]' settings,
//! delivering queued [`invalidations`], and the handoff before it stops ([`leave`]).

mod background;
mod groups;
mod heartbeats;
mod invalidations;
mod leave;

pub(crate) use background::{PeerTasks, Upkeep};
pub(crate) use groups::GroupChanges;
pub(crate) use heartbeats::Heartbeats;
pub(crate) use invalidations::InvalidationSender;
pub(crate) use leave::Leave;
