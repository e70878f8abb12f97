//! Why a document cannot be used. Each message follows the name of its file.

#[derive(Debug, thiserror::Error)]
pub enum DocumentError {
    #[error("cannot be read: {0}")]
    Unreadable(#[from] std::io::Error),
    #[error("is larger than the limit of 1 MiB")]
    TooLarge,
    #[error("is too large to parse in the node's free memory; simplify it, or raise `memory`")]
    NoRoom,
    #[error("is not UTF-8 or UTF-16 text; save it as UTF-8")]
    NotText,
    #[error("is not YAML or JSON: {0}")]
    Syntax(String),
    #[error("is invalid: {0}")]
    Invalid(String),
}
