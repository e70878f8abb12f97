//! Near copies at work. [`crate::near`] keeps their books.

mod borrow;
mod grant;

pub(super) use grant::Recalling;
