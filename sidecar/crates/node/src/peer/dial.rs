//! Opening a connection to a peer: HTTP on its peer port, upgraded to frames.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::header::{CONNECTION, HOST, UPGRADE};
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Incoming;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use peerfill_crds::{Member, document};
use peerfill_store::metrics::count_and_may_log;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use prometheus_client::metrics::counter::Counter;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::network::CallError;
use super::tls::{Stream, Tls};
use crate::net::tune;

pub const PEER_PATH: &str = "/_peer";
/// The number changes only if frames do, and then a release speaks its neighbour's too.
pub const PROTOCOL: &str = "peerfill/1";
/// Whom the dialling node expects, percent-encoded. Anybody else answers 421.
pub const NAME_HEADER: &str = "peerfill-name";
pub const CLUSTER_HEADER: &str = "peerfill-cluster";

/// How long the membership's IP has to itself before the name is looked up too.
const HEAD_START: Duration = Duration::from_millis(100);
/// How long the name has to lead somewhere else once the membership's IP has refused.
const SECOND_OPINION: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Dialler {
    tls: Option<Arc<Tls>>,
    failed_handshakes: Counter,
}

impl Dialler {
    pub fn new(tls: Option<Arc<Tls>>, failed_handshakes: Counter) -> Self {
        Self { tls, failed_handshakes }
    }

    /// Every heartbeat tries again, so the log takes fewer and fewer of them.
    fn report(&self, address: SocketAddr, error: &io::Error) {
        if count_and_may_log(&self.failed_handshakes) {
            tracing::warn!(%address, %error, "TLS with a peer failed; check that both have --tls-dir with the same CA");
        }
    }

    pub(crate) async fn dial(&self, member: &Member, cluster: Option<&str>) -> Result<TokioIo<Upgraded>, CallError> {
        let Some(known_address) = member.ip.zip(member.port()).map(SocketAddr::from) else {
            return self.dial_name(member, cluster, None).await;
        };
        let by_name = || self.dial_name(member, cluster, Some(known_address));
        let by_ip = tokio::select! {
            biased;
            result = self.upgrade(known_address, member, cluster) => result,
            Ok(stream) = async { sleep(HEAD_START).await; by_name().await } => return Ok(stream),
        };
        match by_ip {
            Ok(stream) => Ok(stream),
            Err(CallError::Refused) => {
                timeout(SECOND_OPINION, by_name()).await.ok().and_then(Result::ok).ok_or(CallError::Refused)
            }
            Err(_) => by_name().await.map_err(|_| CallError::Unsent),
        }
    }

    /// Tries every address of the member's name. It is refused only if they all refuse.
    async fn dial_name(
        &self,
        member: &Member,
        cluster: Option<&str>,
        except: Option<SocketAddr>,
    ) -> Result<TokioIo<Upgraded>, CallError> {
        let addresses = tokio::net::lookup_host(&member.address).await.map_err(|_| CallError::Unsent)?;
        let attempt = async |address: SocketAddr| (address, self.upgrade(address, member, cluster).await);
        let mut attempts: FuturesUnordered<_> =
            addresses.filter(|address| Some(*address) != except).take(8).map(attempt).collect();
        let mut refused = false;
        let mut unknown = false;
        while let Some((address, attempt)) = attempts.next().await {
            match attempt {
                Ok(stream) => return Ok(stream),
                Err(CallError::Refused) => refused = true,
                // `localhost` also names ::1 where IPv6 is off, and nothing can be listening there.
                Err(_) => unknown |= address.ip() != std::net::Ipv6Addr::LOCALHOST,
            }
        }
        Err(if refused && !unknown { CallError::Refused } else { CallError::Unsent })
    }

    async fn upgrade(
        &self,
        address: SocketAddr,
        member: &Member,
        cluster: Option<&str>,
    ) -> Result<TokioIo<Upgraded>, CallError> {
        let mut request = Request::get(PEER_PATH)
            .header(CONNECTION, "upgrade")
            .header(UPGRADE, PROTOCOL)
            .header(NAME_HEADER, utf8_percent_encode(&member.name, NON_ALPHANUMERIC).to_string());
        if let Some(cluster) = cluster {
            request = request.header(CLUSTER_HEADER, utf8_percent_encode(cluster, NON_ALPHANUMERIC).to_string());
        }
        let response = self.send(address, request).await.map_err(|error| match error.kind() {
            io::ErrorKind::ConnectionRefused => CallError::Refused,
            _ => CallError::Unsent,
        })?;
        match response.status() {
            StatusCode::SWITCHING_PROTOCOLS => {
                hyper::upgrade::on(response).await.map(TokioIo::new).map_err(|_| CallError::Unsent)
            }
            StatusCode::MISDIRECTED_REQUEST => Err(CallError::Refused),
            _ => Err(CallError::Unsent),
        }
    }

    async fn send(&self, address: SocketAddr, request: http::request::Builder) -> io::Result<Response<Incoming>> {
        let request =
            request.header(HOST, address.to_string()).body(Empty::<Bytes>::new()).map_err(io::Error::other)?;
        let stream = TcpStream::connect(address).await?;
        tune(&stream);
        let stream = match &self.tls {
            Some(tls) => tls.connect(stream).await.inspect_err(|error| self.report(address, error))?,
            None => Stream::Left(stream),
        };
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
        tokio::spawn(connection.with_upgrades());
        sender.send_request(request).await.map_err(io::Error::other)
    }

    /// A document from a peer port. The caller bounds the time.
    pub async fn get(&self, address: SocketAddr, path: &str) -> io::Result<Bytes> {
        let response = self.send(address, Request::get(path)).await?;
        if response.status() != StatusCode::OK {
            return Err(io::Error::other(format!("it returned {}", response.status())));
        }
        Ok(Limited::new(response.into_body(), document::MAX_BYTES)
            .collect()
            .await
            .map_err(io::Error::other)?
            .to_bytes())
    }
}
