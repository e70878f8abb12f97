//! An origin that counts its loads. A request's key is its target after the first slash, percent-decoded once.

mod answer;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};
use bytes::Bytes;
use http::{HeaderMap, Method, Request};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

pub use answer::{Answer, Delivery, Gate};

type Rule = Box<dyn Fn(&Asked) -> Option<Answer> + Send>;

/// A request as the origin got it.
#[derive(Clone, Debug)]
pub struct Asked {
    pub method: Method,
    pub target: String,
    pub key: Vec<u8>,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Asked {
    async fn read(request: Request<Incoming>) -> io::Result<Self> {
        let (head, body) = request.into_parts();
        let target = head.uri.to_string();
        let body = body.collect().await.map_err(io::Error::other)?.to_bytes();
        let key = percent_decode_str(target.strip_prefix('/').unwrap_or(&target)).collect();
        Ok(Self { method: head.method, target, key, headers: head.headers, body })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}

/// Serves until it is dropped.
pub struct Origin {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
    _acceptor: JoinSet<()>,
}

#[derive(Default)]
struct State {
    answers: HashMap<Vec<u8>, Answer>,
    rules: Vec<Rule>,
    loads: HashMap<Vec<u8>, u64>,
    total_loads: u64,
    last: Option<Asked>,
    hangs_up_on_reuse: bool,
    hang_ups: u64,
}

impl Origin {
    /// Port 0 takes a free one.
    pub async fn start(address: SocketAddr) -> Result<Self> {
        let listener = TcpListener::bind(address).await.with_context(|| format!("binding the origin to {address}"))?;
        let address = listener.local_addr()?;
        let state = Arc::<Mutex<State>>::default();
        let mut acceptor = JoinSet::new();
        acceptor.spawn(accept(listener, state.clone()));
        Ok(Self { address, state, _acceptor: acceptor })
    }

    /// What a key is worth when nothing else was said.
    pub fn usual_value(key: impl AsRef<[u8]>) -> Vec<u8> {
        [b"value of ", key.as_ref()].concat()
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The `origin` setting that leads here.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// A load in progress keeps the answer that it began with.
    pub fn answer(&self, key: impl AsRef<[u8]>, answer: Answer) {
        self.state.lock().answers.insert(key.as_ref().to_vec(), answer);
    }

    /// Answers keys that have no answer of their own. The latest rule is asked first.
    pub fn answer_by(&self, rule: impl Fn(&[u8]) -> Option<Answer> + Send + 'static) {
        self.state.lock().rules.push(Box::new(move |asked| rule(&asked.key)));
    }

    /// As [`Origin::answer_by`], for a rule that looks at the whole request and answers them all.
    pub fn answer_each(&self, rule: impl Fn(&Asked) -> Answer + Send + 'static) {
        self.state.lock().rules.push(Box::new(move |asked| Some(rule(asked))));
    }

    /// From now on, closes a kept-alive connection just as its next request arrives: an idle time-out at its worst.
    pub fn hang_up_on_reuse(&self) {
        self.state.lock().hangs_up_on_reuse = true;
    }

    pub fn hang_ups(&self) -> u64 {
        self.state.lock().hang_ups
    }

    /// Counts a load as it arrives, before any gate or delay.
    pub fn loads(&self, key: impl AsRef<[u8]>) -> u64 {
        self.state.lock().loads.get(key.as_ref()).copied().unwrap_or(0)
    }

    pub fn total_loads(&self) -> u64 {
        self.state.lock().total_loads
    }

    /// The latest load's request target, as sent.
    pub fn last_target(&self) -> Option<String> {
        self.state.lock().last.as_ref().map(|asked| asked.target.clone())
    }

    pub fn last_request(&self) -> Asked {
        self.state.lock().last.clone().expect("the origin has had a request")
    }
}

impl State {
    fn load(&mut self, asked: Asked, reused: bool) -> io::Result<Answer> {
        if reused && self.hangs_up_on_reuse {
            self.hang_ups += 1;
            return Err(io::Error::other("hung up on purpose"));
        }
        let answer = (self.answers.get(&asked.key).cloned())
            .or_else(|| self.rules.iter().rev().find_map(|rule| rule(&asked)))
            .unwrap_or_else(|| Answer::value(Origin::usual_value(&asked.key)));
        *self.loads.entry(asked.key.clone()).or_default() += 1;
        self.total_loads += 1;
        self.last = Some(asked);
        Ok(answer)
    }
}

async fn accept(listener: TcpListener, state: Arc<Mutex<State>>) {
    let mut connections = JoinSet::new();
    loop {
        let (stream, _) = listener.accept().await.expect("the origin accepts a connection");
        connections.spawn(serve(stream, state.clone()));
        while connections.try_join_next().is_some() {}
    }
}

async fn serve(stream: TcpStream, state: Arc<Mutex<State>>) {
    let reused = AtomicBool::new(false);
    let service = service_fn(|request| async {
        let asked = Asked::read(request).await?;
        let answer = state.lock().load(asked, reused.swap(true, Ordering::Relaxed))?;
        answer.respond().await
    });
    // A connection that fails, on purpose or because a node was killed, is the node's to report.
    let _ = stream.set_nodelay(true);
    let _ = http1::Builder::new().serve_connection(TokioIo::new(stream), service).await;
}
