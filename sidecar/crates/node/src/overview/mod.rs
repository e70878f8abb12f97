//! The ring at a glance, as the status page and `peerfill status` show it. It holds no key and no value.
//!
//! It crosses between releases as JSON: add fields, and change none.

mod figures;
mod summary;

pub(crate) use summary::MemberEvent;
pub use summary::{COLUMNS, Overview, Row};
pub(crate) use summary::{Fill, Report};
