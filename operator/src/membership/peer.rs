//! The operator's three calls to a member's peer port.

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper_rustls::{FixedServerNameResolver, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::{Builder, Client};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use peerfill_crds::document::{Document, MAX_BYTES};
use peerfill_crds::{MEMBER_NAME, MEMBERSHIP_PATH, Membership, NodeStatus, STATUS_PATH};
use rustls::ClientConfig;
use rustls::pki_types::InvalidDnsNameError;
use tokio::sync::watch;

pub(super) const TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub(super) enum CallError {
    #[error("the connection was refused")]
    Refused,
    #[error("no response within {TIMEOUT:?}")]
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

/// How one ring's members are called. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct PeerClient(watch::Sender<Transport>);

#[derive(Default)]
enum Transport {
    /// The ring's certificates have yet to be read. A failed call would be no news of a member.
    #[default]
    Awaited,
    Unusable,
    Plain(Client<HttpConnector, Full<Bytes>>),
    Tls(Client<HttpsConnector<HttpConnector>, Full<Bytes>>),
}

fn tcp() -> HttpConnector {
    let mut connector = HttpConnector::new();
    connector.enforce_http(false);
    connector.set_nodelay(true);
    connector.set_connect_timeout(Some(TIMEOUT));
    connector
}

fn pool() -> Builder {
    let mut builder = Client::builder(TokioExecutor::new());
    builder.pool_timer(TokioTimer::new()).pool_idle_timeout(Duration::from_secs(5)).pool_max_idle_per_host(1);
    builder
}

impl PeerClient {
    pub(crate) fn call_without_tls(&self) {
        self.set_if_awaited(|| Transport::Plain(pool().build(tcp())));
    }

    /// Calls that are under way finish as they began.
    pub(crate) fn call_with_tls(&self, config: ClientConfig) -> Result<(), InvalidDnsNameError> {
        let member = FixedServerNameResolver::new(MEMBER_NAME.try_into()?);
        let connector = HttpsConnectorBuilder::new().with_tls_config(config).https_only();
        let connector = connector.with_server_name_resolver(member).enable_http1().wrap_connector(tcp());
        self.0.send_replace(Transport::Tls(pool().build(connector)));
        Ok(())
    }

    /// The certificates could not be read. With none from before, calls fail, and so the status can say why.
    pub(crate) fn stop_waiting(&self) {
        self.set_if_awaited(|| Transport::Unusable);
    }

    fn set_if_awaited(&self, transport: impl FnOnce() -> Transport) {
        if matches!(*self.0.borrow(), Transport::Awaited) {
            self.0.send_replace(transport());
        }
    }

    pub(super) async fn wait_until_set_up(&self) {
        // This fails only with no sender left, and `self` is one.
        let _ = self.0.subscribe().wait_for(|transport| !matches!(transport, Transport::Awaited)).await;
    }

    pub(super) async fn status(&self, peer: SocketAddr) -> Result<NodeStatus, CallError> {
        parse_status(&self.call(Method::GET, peer, STATUS_PATH, Vec::new()).await?)
    }

    pub(super) async fn push(&self, peer: SocketAddr, membership: &Membership) -> Result<NodeStatus, CallError> {
        let body = serde_json::to_vec(membership).map_err(|error| CallError::from_cause(&error))?;
        parse_status(&self.call(Method::PUT, peer, MEMBERSHIP_PATH, body).await?)
    }

    pub(super) async fn fetch(&self, peer: SocketAddr) -> Result<Membership, CallError> {
        let body = self.call(Method::GET, peer, MEMBERSHIP_PATH, Vec::new()).await?;
        Membership::parse_sent(&body).map_err(|error| CallError::Failed(format!("its membership {error}")))
    }

    async fn call(&self, method: Method, peer: SocketAddr, path: &str, body: Vec<u8>) -> Result<Bytes, CallError> {
        let request = |scheme: &str| {
            let head = Request::builder().method(method).uri(format!("{scheme}://{peer}{path}"));
            let request = head.header(header::CONTENT_TYPE, "application/json").body(Full::from(body));
            request.map_err(|error| CallError::from_cause(&error))
        };
        let response = match &*self.0.borrow() {
            Transport::Plain(client) => client.request(request("http")?),
            Transport::Tls(client) => client.request(request("https")?),
            Transport::Awaited | Transport::Unusable => {
                return Err(CallError::Failed("the operator has no certificate for this ring".to_owned()));
            }
        };
        let exchange = async {
            let (head, body) = response.await.map_err(|error| CallError::from_cause(&error))?.into_parts();
            let body = Limited::new(body, MAX_BYTES).collect().await.map_err(|error| CallError::from_cause(&*error))?;
            let body = body.to_bytes();
            if !head.status.is_success() {
                let excerpt = String::from_utf8_lossy(&body[..body.len().min(200)]);
                return Err(CallError::Failed(format!("it returned {}: {excerpt:?}", head.status)));
            }
            Ok(body)
        };
        tokio::time::timeout(TIMEOUT, exchange).await.unwrap_or(Err(CallError::TimedOut))
    }
}

fn parse_status(body: &[u8]) -> Result<NodeStatus, CallError> {
    serde_json::from_slice(body).map_err(|error| CallError::Failed(format!("its status cannot be parsed: {error}")))
}
