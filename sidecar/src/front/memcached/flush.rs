//! `flush_all`, now or later.

use parking_lot::Mutex;
use peerfill_node::Api;
use peerfill_node::api::Flush;
use peerfill_node::metrics::memcached::{Ending, Verb};
use peerfill_node::rmw::item::Expiry;
use peerfill_store::failure::Failure;
use tokio::task::AbortHandle;

/// A port has one at most: as in memcached, each `flush_all` cancels the one that is waiting.
#[derive(Default)]
pub(super) struct DelayedFlush(Mutex<Option<AbortHandle>>);

impl DelayedFlush {
    pub(super) async fn replace(&self, api: &Api, group: &str, delay: Expiry) -> Result<(), Failure> {
        let Expiry::In(delay) = delay else {
            self.0.lock().take().inspect(AbortHandle::abort);
            return flush(api, group).await;
        };
        let api = api.clone();
        let group = group.to_owned();
        let waiting = tokio::spawn(async move {
            tokio::time::sleep(delay).await;
            if let Err(failure) = flush(&api, &group).await {
                tracing::error!(group, %failure, "a delayed flush_all failed");
            }
        });
        self.0.lock().replace(waiting.abort_handle()).inspect(AbortHandle::abort);
        Ok(())
    }
}

async fn flush(api: &Api, group: &str) -> Result<(), Failure> {
    let id = api.groups().id(group)?;
    let flushed = api.execute(Flush(id)).await;
    api.metrics().fronts.memcached.count(Verb::Flush, if flushed.is_ok() { Ending::Done } else { Ending::Error });
    flushed
}
