//! Why a document cannot be used. Each message follows the name of its file.

#[derive(Debug, thiserror::Error)]
pub enum DocumentError {
    #[error("cannot be read: {0}")]
    Unreadable(#[from] std::io::Error),
    #[error("is larger than 1 MiB, the limit")]
    TooLarge,
    #[error("does not fit in the node's memory beside its requests; make it simpler, or raise `memory`")]
    NoRoom,
    #[error("is not UTF-8 or UTF-16 text; save it as UTF-8")]
    NotText,
    #[error("is not YAML or JSON: {0}")]
    Syntax(String),
    #[error("is invalid: {0}")]
    Invalid(String),
}
