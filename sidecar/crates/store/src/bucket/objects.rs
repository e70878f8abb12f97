//! What the tier asks of a bucket.

use std::ops::Range;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;

/// An error is its cause, for the log.
pub trait Objects: Send + Sync {
    /// `None` if there is no such object. The range may go past its end.
    fn get<'a>(&'a self, name: &'a str, range: Option<Range<u64>>) -> BoxFuture<'a, Result<Option<Bytes>, String>>;

    /// False if the name is taken. After an error, the object may yet appear.
    fn create<'a>(&'a self, name: &'a str, bytes: Bytes) -> BoxFuture<'a, Result<bool, CreateError>>;

    fn create_in_parts<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<Box<dyn Parts>, String>>;

    /// The folder's names after this one, in any order, each with its time in Unix seconds.
    fn list(&self, folder: &str, after: &str) -> BoxStream<'static, Result<(String, i64), String>>;

    fn delete(&self, names: Vec<String>) -> BoxFuture<'_, Result<(), String>>;

    /// Why requests are being tried again, if they are. A caller who stops waiting for one has no other cause to log.
    fn last_failure(&self) -> Option<String> {
        None
    }
}

/// An object that appears once it is complete.
pub trait Parts: Send + Sync {
    fn add(&mut self, bytes: Bytes) -> BoxFuture<'_, Result<(), String>>;

    fn complete(&mut self) -> BoxFuture<'_, Result<(), String>>;
}

#[derive(Debug)]
pub enum CreateError {
    Failed(String),
    Unfit(Unfit),
}

impl From<String> for CreateError {
    fn from(cause: String) -> Self {
        Self::Failed(cause)
    }
}

/// Why a bucket cannot create an object only under a free name. The status page shows these to anybody.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unfit {
    #[error(
        "it ignores `If-None-Match: *` and overwrites objects, as Garage does, so deleted values could come back; use \
         a store that has conditional writes, or remove `objectStore`"
    )]
    Overwrites,
    #[error(
        "it does not implement `If-None-Match: *`, or AWS_CONDITIONAL_PUT turns that off; use a store that has \
         conditional writes and unset that variable, or remove `objectStore`"
    )]
    NoConditionalPut,
    #[error(
        "its file system has no hard links, which are needed to create a file only if it is absent; use a volume that \
         has them, or remove `objectStore`"
    )]
    NoHardLinks,
}
