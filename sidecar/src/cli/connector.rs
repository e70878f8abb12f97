//! Connections to a node, whose name may also have addresses that are dead.

use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::Uri;
use hyper_util::rt::TokioIo;
use peerfill_node::connector::Connector;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tower_service::Service;

#[derive(Clone)]
pub(super) struct NodeConnector {
    connector: Arc<Connector>,
    patience: Duration,
}

impl NodeConnector {
    pub(super) fn new(patience: Duration) -> Self {
        Self { connector: Arc::default(), patience }
    }
}

impl Service<Uri> for NodeConnector {
    type Response = TokioIo<TcpStream>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, url: Uri) -> Self::Future {
        let Self { connector, patience } = self.clone();
        Box::pin(async move { timeout(patience, connector.connect(&url)).await?.map(TokioIo::new) })
    }
}
