//! From bytes to requests, and from answers to bytes. There is no socket or clock here.

mod answer;
mod binary;
mod form;
mod meta;
mod parser;
mod request;
mod text;
mod words;

pub use answer::Answer;
pub(super) use answer::VERSION;
pub use form::Form;
pub use parser::{MAX_LINE_BYTES, Parser};
pub use request::{Block, Order, Rejection, Request, Topic};
