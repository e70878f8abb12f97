//! The operator's three calls to a member's peer port.

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use peerfill_crds::document::{Document, MAX_BYTES};
use peerfill_crds::{MEMBERSHIP_PATH, Membership, NodeStatus, STATUS_PATH};

pub const TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("the connection was refused")]
    Refused,
    #[error("no answer in {TIMEOUT:?}")]
    TimedOut,
    #[error("{0}")]
    Failed(String),
}

impl CallError {
    fn from_cause(error: &(dyn Error + 'static)) -> Self {
        let root = std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error);
        match root.downcast_ref::<io::Error>().map(io::Error::kind) {
            Some(io::ErrorKind::ConnectionRefused) => Self::Refused,
            _ => Self::Failed(root.to_string()),
        }
    }
}

#[derive(Clone)]
pub struct PeerClient(Client<HttpConnector, Full<Bytes>>);

impl PeerClient {
    pub fn new() -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(TIMEOUT));
        let mut builder = Client::builder(TokioExecutor::new());
        builder.pool_timer(TokioTimer::new()).pool_idle_timeout(Duration::from_secs(5)).pool_max_idle_per_host(1);
        Self(builder.build(connector))
    }

    pub(super) async fn status(&self, peer: SocketAddr) -> Result<NodeStatus, CallError> {
        parse_status(&self.call(Method::GET, peer, STATUS_PATH, Vec::new()).await?)
    }

    pub(super) async fn push(&self, peer: SocketAddr, list: &Membership) -> Result<NodeStatus, CallError> {
        let body = serde_json::to_vec(list).map_err(|error| CallError::from_cause(&error))?;
        parse_status(&self.call(Method::PUT, peer, MEMBERSHIP_PATH, body).await?)
    }

    pub(super) async fn fetch(&self, peer: SocketAddr) -> Result<Membership, CallError> {
        let body = self.call(Method::GET, peer, MEMBERSHIP_PATH, Vec::new()).await?;
        Membership::parse_sent(&body).map_err(|error| CallError::Failed(format!("its list {error}")))
    }

    async fn call(&self, method: Method, peer: SocketAddr, path: &str, body: Vec<u8>) -> Result<Bytes, CallError> {
        let request = Request::builder().method(method).uri(format!("http://{peer}{path}"));
        let request = request.header(header::CONTENT_TYPE, "application/json").body(Full::from(body));
        let exchange = async {
            let request = request.map_err(|error| CallError::from_cause(&error))?;
            let (head, body) =
                self.0.request(request).await.map_err(|error| CallError::from_cause(&error))?.into_parts();
            let body = Limited::new(body, MAX_BYTES).collect().await.map_err(|error| CallError::from_cause(&*error))?;
            let body = body.to_bytes();
            if !head.status.is_success() {
                let excerpt = String::from_utf8_lossy(&body[..body.len().min(200)]);
                return Err(CallError::Failed(format!("it answered {}: {excerpt:?}", head.status)));
            }
            Ok(body)
        };
        tokio::time::timeout(TIMEOUT, exchange).await.unwrap_or(Err(CallError::TimedOut))
    }
}

fn parse_status(body: &[u8]) -> Result<NodeStatus, CallError> {
    serde_json::from_slice(body).map_err(|error| CallError::Failed(format!("its status is not one: {error}")))
}
