//! Near copies at work. [`crate::near`] keeps their books.

mod borrow;
mod lend;

pub(super) use lend::Recalling;
