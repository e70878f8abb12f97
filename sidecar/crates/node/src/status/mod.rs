//! What a node says of itself ([`own`]), of its [`problems`], of lost members ([`member_log`]), and of the
//! whole ring ([`survey`]).

mod member_log;
mod own;
mod problems;
mod survey;

pub use own::Readiness;
pub(crate) use own::Status;
pub use problems::{Problems, Subject};
pub(crate) use survey::Survey;
