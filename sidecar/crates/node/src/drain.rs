//! Closing a port gracefully.

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// Tracks the requests in progress on one or more ports, so that a node that stops can wait for them.
#[derive(Clone, Default)]
pub struct Drain {
    /// Cancelled when the port is to take no more requests.
    pub begun: CancellationToken,
    pub requests: TaskTracker,
    /// Peers' upgraded connections, which stay open until their calls have been answered.
    pub links: TaskTracker,
    pub links_end: CancellationToken,
}

impl Drain {
    /// For a port that closes with this one, or sooner.
    pub fn child(&self) -> Self {
        Self { begun: self.begun.child_token(), ..self.clone() }
    }

    pub fn track<F: Future>(&self, request: F) -> impl Future<Output = F::Output> + use<F> {
        self.requests.track_future(request)
    }

    pub fn begin(&self) {
        self.begun.cancel();
    }

    pub fn has_begun(&self) -> bool {
        self.begun.is_cancelled()
    }

    pub(crate) async fn finish(&self) {
        self.begin();
        self.requests.close();
        self.requests.wait().await;
    }

    /// After [`Drain::finish`]. Returns once the last answers to peers have been written.
    pub(crate) async fn end_links(&self) {
        self.links_end.cancel();
        self.links.close();
        self.links.wait().await;
    }
}
