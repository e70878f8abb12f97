//! The disk tier: a log of segments, an index of it in memory, and a file for each streamed value.
//!
//! Whatever leaves the index is in the log as having left, so a restart finds the index as it was. The log is written
//! by `flush`, gives space back in `clean`, and is read again by `open`. [`Recovery`] says what may then be believed.
//! Those modules are functions over one `Context`, and [`Disk`] is what the store sees of them.

mod capacity;
mod clean;
mod context;
mod device;
mod failures;
mod file_sink;
mod flush;
pub mod frame;
mod history;
mod index;
mod log;
mod open;
mod ownership_history;
mod read;
mod recovery;
mod room;
pub mod scan;
mod state;
mod sync_mark;
mod tier;
mod value_file;
mod volume;
mod write;

pub use ownership_history::{Change, EpochRecord, OwnershipHistory};
pub use recovery::Recovery;
pub use tier::{Disk, DiskParts};
pub(crate) use value_file::ValueFile;
pub use volume::{Folder, Volume, VolumeFile};
