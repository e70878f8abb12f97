//! Writing an answer in the protocol of its request.

use super::answer::Answer;
use super::{binary, meta, text};

/// How a request wants its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Text(text::Form),
    Meta(meta::Form),
    Binary(binary::Form),
}

impl Form {
    /// Returns whether the item's value is to follow, and then [`Form::after_value`].
    pub fn write(&self, out: &mut Vec<u8>, key: &[u8], answer: Answer<'_>) -> bool {
        match self {
            Self::Text(form) => form.write(out, key, answer),
            Self::Meta(form) => form.write(out, key, answer),
            Self::Binary(form) => form.write(out, key, answer),
        }
    }

    pub fn after_value(&self) -> &'static [u8] {
        if matches!(self, Self::Binary(_)) { b"" } else { b"\r\n" }
    }

    /// Whether it is one of several keys that share an end, where alone an error can stand.
    pub fn is_in_a_list(&self) -> bool {
        matches!(self, Self::Text(form) if form.is_in_a_list())
    }

    /// Whether nothing at all is written, even for an error. The quiet forms of the other protocols do report errors.
    pub fn is_noreply(&self) -> bool {
        matches!(self, Self::Text(form) if form.is_noreply())
    }

    /// For a caller who has sent only these bytes.
    pub fn guessed_from(start: &[u8]) -> Self {
        match start.first() {
            Some(&binary::REQUEST) => Self::Binary(binary::Form::of(start)),
            _ => Self::Text(text::PLAIN),
        }
    }
}
