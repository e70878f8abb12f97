//! An HTTP client that sends request targets byte for byte: it resolves no dots and encodes nothing.

use std::fmt;
use std::net::SocketAddr;

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, Method, Request};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::PATIENCE;

/// A key as one piece of a path or a query.
pub fn escape(key: impl AsRef<[u8]>) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    percent_encode(key.as_ref(), RESERVED).to_string()
}

/// One server's port. Clones share its kept-alive connections.
#[derive(Clone)]
pub struct Endpoint {
    address: SocketAddr,
    pool: Client<HttpConnector, Full<Bytes>>,
}

impl Endpoint {
    pub fn new(address: SocketAddr) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        Self { address, pool: Client::builder(TokioExecutor::new()).build(connector) }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn call(&self, method: Method, target: &str) -> Call {
        let head = Request::builder().method(method).uri(format!("http://{}{target}", self.address));
        Call { pool: self.pool.clone(), head, body: Bytes::new() }
    }

    pub fn get(&self, target: &str) -> Call {
        self.call(Method::GET, target)
    }

    pub fn head(&self, target: &str) -> Call {
        self.call(Method::HEAD, target)
    }

    pub fn put(&self, target: &str, body: impl Into<Bytes>) -> Call {
        self.call(Method::PUT, target).body(body)
    }

    pub fn post(&self, target: &str, body: impl ToString) -> Call {
        self.call(Method::POST, target).body(body.to_string())
    }

    pub fn delete(&self, target: &str) -> Call {
        self.call(Method::DELETE, target)
    }

    /// Writes `bytes` to a new connection, for requests that a well-behaved client would not make.
    pub async fn open(&self, bytes: impl AsRef<[u8]>) -> Result<TcpStream> {
        let mut stream = TcpStream::connect(self.address).await?;
        stream.write_all(bytes.as_ref()).await?;
        Ok(stream)
    }

    /// The status that answers `bytes`. It reads while it writes, since a server may refuse a request halfway.
    pub async fn status_of_raw(&self, bytes: impl AsRef<[u8]>) -> Result<u16> {
        let mut stream = TcpStream::connect(self.address).await?;
        let (mut reader, mut writer) = stream.split();
        let mut line = [0; "HTTP/1.1 200".len()];
        let exchange = async { tokio::join!(writer.write_all(bytes.as_ref()), reader.read_exact(&mut line)).1 };
        timeout(PATIENCE, exchange).await??;
        Ok(str::from_utf8(&line["HTTP/1.1 ".len()..])?.parse()?)
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}

/// A request that is not yet sent. Awaiting it panics when no whole reply comes; [`Call::send`] returns an error.
#[must_use]
pub struct Call {
    pool: Client<HttpConnector, Full<Bytes>>,
    head: http::request::Builder,
    body: Bytes,
}

impl Call {
    pub fn header(self, name: &str, value: &str) -> Self {
        Self { head: self.head.header(name, value), ..self }
    }

    pub fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }

    /// Returns once the reply's head has come.
    pub async fn begin(self) -> Result<Arrival> {
        let request = self.head.body(Full::new(self.body))?;
        let (head, body) = timeout(PATIENCE, self.pool.request(request)).await??.into_parts();
        let head = Reply { status: head.status.as_u16(), headers: head.headers, body: Bytes::new() };
        Ok(Arrival { head, body, received: Vec::new() })
    }

    pub async fn send(self) -> Result<Reply> {
        let request = self.head.body(Full::new(self.body))?;
        let method = request.method().clone();
        let url = request.uri().clone();
        let exchange = async {
            let (head, body) = self.pool.request(request).await?.into_parts();
            Ok(Reply { status: head.status.as_u16(), headers: head.headers, body: body.collect().await?.to_bytes() })
        };
        let outcome: Result<Reply> = timeout(PATIENCE, exchange).await.unwrap_or_else(|late| Err(late.into()));
        outcome.with_context(|| format!("{method} {url}"))
    }
}

impl IntoFuture for Call {
    type Output = Reply;
    type IntoFuture = BoxFuture<'static, Reply>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.send().await.unwrap_or_else(|error| panic!("{error:#}")) })
    }
}

/// A reply whose body is read only as far as it is asked for.
pub struct Arrival {
    /// With no body.
    pub head: Reply,
    body: Incoming,
    received: Vec<u8>,
}

impl Arrival {
    /// What has come, once that is at least `count` bytes or the body has ended.
    pub async fn first(&mut self, count: usize) -> Result<&[u8]> {
        while self.received.len() < count
            && let Some(frame) = timeout(PATIENCE, self.body.frame()).await?
        {
            self.received.extend_from_slice(&frame?.into_data().unwrap_or_default());
        }
        Ok(&self.received)
    }

    pub async fn finish(mut self) -> Result<Reply> {
        self.first(usize::MAX).await?;
        Ok(Reply { body: self.received.into(), ..self.head })
    }
}

#[derive(Clone)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        match serde_json::from_slice(&self.body) {
            Ok(json) => json,
            Err(error) => panic!("the reply is not JSON ({error}): {self:?}"),
        }
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let start = self.body.slice(..self.body.len().min(300));
        write!(f, "{} {:?}, {} bytes: {start:?}", self.status, self.headers, self.body.len())
    }
}
