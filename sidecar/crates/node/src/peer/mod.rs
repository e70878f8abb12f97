//! The wire between nodes.

mod dial;
mod frame;
mod link;
mod message;
mod network;
mod port;
mod tcp;
mod tls;

pub use dial::{CLUSTER_HEADER, Dialler, NAME_HEADER, PEER_PATH, PROTOCOL};
pub(crate) use frame::MAX_RECORDS;
pub use frame::{FrameReader, FrameWriter, Outgoing};
pub(crate) use message::Lane;
pub use message::{
    Answer, Batch, CarriesRecords, ClaimExtras, Envelope, KeyName, LockExpiryBounds, MovedEntry, Page, Pass, Progress,
    REVISION, Request, Response, Stores, TagName,
};
pub(crate) use message::{BATCH_BYTES, BATCH_ENTRIES, BATCH_NAMES, LONGEST_SENT_WHOLE, TELLS_HOLDERS_AGAIN};
pub use network::{CallError, Network, Role};
pub use port::PeerPort;
pub use tcp::TcpNetwork;
pub use tls::{Stream, TLS_FILES, Tls};

pub use crate::net::{bind, show_progress, tune};
