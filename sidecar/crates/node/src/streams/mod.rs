//! Values in transit that are too large, or too slow, for one message.
//!
//! The node that has the value opens a stream in its [`table`]. A message then names the stream in place of the value
//! ([`naming`]), and its receiver pulls the pieces through a [`handle`]. An [`upload`] goes the other way.

mod handle;
mod naming;
mod table;
mod upload;

pub(crate) use handle::{Break, StreamHandle, cut};
pub(crate) use naming::{
    as_stream_if_large, as_stream_if_streamed, name_streamed_values, stream_in, with_remote_value,
};
pub(crate) use table::Streams;
pub(crate) use upload::{accept_upload, take_upload, upload_to, uploader};
