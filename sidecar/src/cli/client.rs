//! Calls to a node's app API. They go through hyper, since a URL library would resolve a key such as `..`.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::uri::Authority;
use http::{HeaderValue, Method, Request, Response, request};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper_util::rt::TokioExecutor;
use peerfill::front::Token;
use peerfill::serve;
use peerfill_crds::{DEFAULT_GROUP, Span, document};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::connector::NodeConnector;
use super::outcome::Unmet;

const MOST_JSON_BYTES: usize = 8 << 20;

pub(super) type Body = UnsyncBoxBody<Bytes, io::Error>;

#[derive(clap::Args)]
pub(crate) struct Target {
    /// The URL of a node's app API [default: the address in PEERFILL_LISTEN, or http://127.0.0.1:6380]
    #[arg(long, env = "PEERFILL_URL", value_parser = authority)]
    url: Option<Authority>,
    /// A file with the bearer token for a node's --public-listen port
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// How long the node may send nothing before the command fails
    #[arg(long, value_name = "DURATION", default_value = "60s")]
    timeout: Span,
    /// Print JSON, for scripts
    #[arg(long)]
    pub json: bool,
}

/// A [`Target`], and one of its groups.
#[derive(clap::Args)]
pub(super) struct Call {
    /// The group (key space) to use
    #[arg(long, short, default_value = DEFAULT_GROUP)]
    group: String,
    #[command(flatten)]
    pub target: Target,
}

fn authority(text: &str) -> Result<Authority, String> {
    let authority = text.strip_prefix("http://").unwrap_or(text).trim_end_matches('/').parse().ok();
    authority.filter(|it: &Authority| !it.as_str().contains('@')).ok_or_else(|| {
        "use the http:// URL of a node's app API, with no path, such as http://127.0.0.1:6380".to_owned()
    })
}

/// In a node's own container, that node.
fn local_node() -> String {
    let listen = std::env::var("PEERFILL_LISTEN").ok().and_then(|text| serve::address(&text).ok());
    listen.map_or(serve::USUAL_APP_ADDRESS.to_owned(), |address| reachable(address).to_string())
}

pub(super) fn reachable(listen: SocketAddr) -> SocketAddr {
    match listen {
        SocketAddr::V4(any) if any.ip().is_unspecified() => (Ipv4Addr::LOCALHOST, any.port()).into(),
        SocketAddr::V6(any) if any.ip().is_unspecified() => (Ipv6Addr::LOCALHOST, any.port()).into(),
        address => address,
    }
}

fn authorization(token_file: &Path) -> Result<HeaderValue> {
    let file = document::read(token_file).map_err(|error| anyhow!("{token_file:?} {error}"))?;
    let token = Token::parse(&file)
        .map_err(|_| anyhow!("{token_file:?} does not contain a valid token; use the same token file as the node"))?;
    Ok(format!("Bearer {token}").try_into()?)
}

impl Target {
    pub(crate) fn connect(&self) -> Result<Client, Unmet> {
        let token = self.token_file.as_deref().map(authorization);
        let node = self.url.as_ref().map_or_else(local_node, Authority::to_string);
        Ok(Client { token: token.transpose().map_err(Unmet::BadInput)?, ..Client::new(node, self.timeout.0) })
    }
}

impl Call {
    pub(super) fn connect(&self) -> Result<Client, Unmet> {
        let prefix = format!("/groups/{}", percent_encode(self.group.as_bytes(), NON_ALPHANUMERIC));
        Ok(Client { prefix, ..self.target.connect()? })
    }
}

pub(crate) struct Client {
    pool: hyper_util::client::legacy::Client<NodeConnector, Body>,
    node: String,
    prefix: String,
    token: Option<HeaderValue>,
    pub patience: Duration,
}

pub(super) fn whole(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(io::Error::other).boxed_unsync()
}

impl Client {
    pub(crate) fn new(node: String, patience: Duration) -> Self {
        let connector = NodeConnector::new(patience);
        let pool = hyper_util::client::legacy::Client::builder(TokioExecutor::new()).build(connector);
        Self { pool, node, prefix: String::new(), token: None, patience }
    }

    /// `last` is a key or a glob, which follows the route.
    pub(crate) fn request(&self, method: Method, route: &str, last: &[u8]) -> request::Builder {
        let Self { node, prefix, token, .. } = self;
        let uri = format!("http://{node}{prefix}{route}{}", percent_encode(last, NON_ALPHANUMERIC));
        token.iter().fold(Request::builder().method(method).uri(uri), |it, token| it.header(AUTHORIZATION, token))
    }

    /// With no time limit.
    pub(crate) async fn send(&self, request: request::Builder, body: Body) -> Result<Response<Incoming>> {
        let request = request.body(body).context("a key is too long, or a flag cannot be sent as a header")?;
        self.pool.request(request).await.map_err(|error| {
            let node = &self.node;
            let was_unreached = error.is_connect();
            let cause = anyhow::Error::from(error).root_cause().to_string();
            if was_unreached {
                anyhow!("no node answers at {node} ({cause}); start one with `peerfill dev`, or set --url")
            } else {
                anyhow!("the request to {node} failed ({cause}); check that it is a node's app API")
            }
        })
    }

    pub(crate) async fn ask(&self, method: Method, route: &str, last: &[u8]) -> Result<Response<Incoming>> {
        let sending = self.send(self.request(method, route, last), whole(""));
        timeout(self.patience, sending).await.map_err(|_| self.silence())?
    }

    pub(crate) fn silence(&self) -> anyhow::Error {
        anyhow!("{} sent nothing for {:?}; check the node, or raise --timeout", self.node, self.patience)
    }

    /// `None` at the end.
    pub(crate) async fn next_piece(&self, body: &mut Incoming) -> Result<Option<Bytes>> {
        let frame = timeout(self.patience, body.frame()).await.map_err(|_| self.silence())?;
        Ok(frame
            .transpose()
            .context("the response was interrupted")?
            .map(|frame| frame.into_data().unwrap_or_default()))
    }

    async fn parse<T: DeserializeOwned>(&self, body: Incoming) -> Result<T> {
        let bytes =
            timeout(self.patience, Limited::new(body, MOST_JSON_BYTES).collect()).await.map_err(|_| self.silence())?;
        let parsed = bytes.ok().and_then(|bytes| serde_json::from_slice(&bytes.to_bytes()).ok());
        parsed.with_context(|| format!("{} does not look like a node's app API; check --url", self.node))
    }

    pub(crate) async fn get_json<T: DeserializeOwned>(&self, route: &str, last: &[u8]) -> Result<T> {
        self.parse(self.accepted(self.ask(Method::GET, route, last).await?).await?.into_body()).await
    }

    /// A refusal becomes an error, in the node's own words.
    pub(crate) async fn accepted(&self, response: Response<Incoming>) -> Result<Response<Incoming>> {
        if response.status().is_success() {
            return Ok(response);
        }
        let status = response.status().as_u16();
        bail!("{} ({status})", self.parse::<Refusal>(response.into_body()).await?.error)
    }

    /// `None` if the key has none. Another port's 404 is an error.
    pub(crate) async fn value(&self, response: Response<Incoming>) -> Result<Option<Response<Incoming>>> {
        if response.status() != http::StatusCode::NOT_FOUND {
            return self.accepted(response).await.map(Some);
        }
        let Refusal { code, error } = self.parse(response.into_body()).await?;
        let is_absent = match code {
            Some(code) => code == "not_found",
            // A node of the first release sends no code, and its words can no longer change.
            None => !error.starts_with("there is no such route"),
        };
        if !is_absent {
            bail!("{error}; point --url at the app API's port");
        }
        Ok(None)
    }
}

#[derive(serde::Deserialize)]
struct Refusal {
    code: Option<String>,
    error: String,
}
