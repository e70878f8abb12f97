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
    fn create<'a>(&'a self, name: &'a str, bytes: Bytes) -> BoxFuture<'a, Result<bool, String>>;

    fn create_in_parts<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<Box<dyn Parts>, String>>;

    /// The folder's names after this one, in any order, each with its time in Unix seconds.
    fn list(&self, folder: &str, after: &str) -> BoxStream<'static, Result<(String, i64), String>>;

    fn delete(&self, names: Vec<String>) -> BoxFuture<'_, Result<(), String>>;
}

/// An object that appears with its last part.
pub trait Parts: Send + Sync {
    fn add(&mut self, bytes: Bytes, is_last: bool) -> BoxFuture<'_, Result<(), String>>;
}
