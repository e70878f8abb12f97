//! One load generator for every protocol, so that no server has the better client.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rand::rngs::SmallRng;
use rand::{Rng, RngCore, SeedableRng};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

pub(crate) const CONNECTIONS: usize = 64;
const END: &[u8] = b"END\r\n";
const KEY_PREFIX: &str = "key-";

#[derive(Clone, Copy, Debug)]
pub(crate) enum Protocol {
    Http,
    Resp,
    Memcached,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Operation {
    Set,
    Get,
    /// Sets each key once, however long that takes.
    Fill,
    /// Gets each key once, likewise.
    Warm,
}

#[derive(Clone)]
pub(crate) struct Load {
    pub protocol: Protocol,
    pub address: SocketAddr,
    /// What comes before a key in HTTP.
    pub path: String,
    pub operation: Operation,
    pub keys: usize,
    pub key_size: usize,
    pub value_size: usize,
    pub connections: usize,
    /// Requests that a connection sends before it reads their replies.
    pub depth: usize,
    /// Whether those are the keys of one memcached `get`.
    pub is_one_get: bool,
}

impl Load {
    pub(crate) fn new(protocol: Protocol, address: SocketAddr, keys: usize, value_size: usize) -> Self {
        let path = "/cache/".to_owned();
        let operation = Operation::Get;
        Self {
            protocol,
            address,
            path,
            operation,
            keys,
            key_size: 12,
            value_size,
            connections: CONNECTIONS,
            depth: 1,
            is_one_get: false,
        }
    }

    fn key(&self, number: usize) -> String {
        format!("{KEY_PREFIX}{number:0digits$}", digits = self.key_size - KEY_PREFIX.len())
    }

    pub(crate) fn target(&self, number: usize) -> String {
        format!("{}{}", self.path, self.key(number))
    }

    pub(crate) async fn once_for_each_key(&self, operation: Operation) -> Result<()> {
        let load = Self { operation, connections: CONNECTIONS, ..self.clone() };
        load.run(load.connect().await?, Duration::ZERO).await.map(drop)
    }

    pub(crate) async fn connect(&self) -> Result<Vec<Caller>> {
        let mut callers = Vec::new();
        for _ in 0..self.connections {
            let mut caller = Caller::connect(self).await?;
            // A reply shows that the server has done its part of opening the connection.
            if self.operation == Operation::Get {
                caller.call([0]).await?;
            }
            callers.push(caller);
        }
        Ok(callers)
    }

    /// How many requests were answered, and the callers, still connected. A failure or a miss is an error.
    pub(crate) async fn run(&self, callers: Vec<Caller>, period: Duration) -> Result<(usize, Vec<Caller>)> {
        let end = Instant::now() + period;
        let turns: JoinSet<_> =
            callers.into_iter().enumerate().map(|(at, caller)| caller.call_until(at, end)).collect();
        let (counts, callers): (Vec<_>, _) = turns.join_all().await.into_iter().collect::<Result<_>>()?;
        Ok((counts.into_iter().sum(), callers))
    }

    fn is_get(&self) -> bool {
        matches!(self.operation, Operation::Get | Operation::Warm)
    }

    /// For the first key, with where that key ends.
    pub(crate) fn request(&self) -> Result<(Vec<u8>, usize)> {
        let key = self.key(0);
        let path = &self.path;
        let size = self.value_size;
        let host = self.address;
        let head = match (self.protocol, self.is_get()) {
            (Protocol::Http, true) => format!("GET {path}{key} HTTP/1.1\r\nHost: {host}\r\n\r\n"),
            (Protocol::Http, false) => {
                format!("PUT {path}{key} HTTP/1.1\r\nHost: {host}\r\nContent-Length: {size}\r\n\r\n")
            }
            (Protocol::Resp, true) => format!("*2\r\n$3\r\nGET\r\n${}\r\n{key}\r\n", key.len()),
            (Protocol::Resp, false) => format!("*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${size}\r\n", key.len()),
            (Protocol::Memcached, true) if self.is_one_get => format!(" {key}"),
            (Protocol::Memcached, true) => format!("get {key}\r\n"),
            (Protocol::Memcached, false) => format!("set {key} 0 0 {size}\r\n"),
        };
        // Random, since Valkey compresses what it rewrites.
        let mut value = vec![0; if self.is_get() { 0 } else { size }];
        rand::rng().fill_bytes(&mut value);
        let tail = if self.is_get() || matches!(self.protocol, Protocol::Http) { "" } else { "\r\n" };
        let key_end = head.find(&key).context("a request has its key")? + key.len();
        Ok(([head.as_bytes(), &value, tail.as_bytes()].concat(), key_end))
    }

    /// The length of the reply that these bytes begin with, once all of it is there.
    pub(crate) fn whole_reply(&self, bytes: &[u8]) -> Result<Option<usize>> {
        let (start, end_of_head, rest): (&[u8], &[u8], _) = match (self.protocol, self.is_get()) {
            (Protocol::Http, true) => (b"HTTP/1.1 200", b"\r\n\r\n", self.value_size),
            (Protocol::Http, false) => (b"HTTP/1.1 204", b"\r\n\r\n", 0),
            (Protocol::Resp, true) => (b"$", b"\r\n", self.value_size + 2),
            (Protocol::Resp, false) => (b"+OK", b"\r\n", 0),
            (Protocol::Memcached, true) => {
                (b"VALUE ", b"\r\n", self.value_size + 2 + if self.is_one_get { 0 } else { END.len() })
            }
            (Protocol::Memcached, false) => (b"STORED", b"\r\n", 0),
        };
        let ends_head = |at: &[u8]| at[0] == b'\r' && at == end_of_head;
        let Some(head) = bytes.windows(end_of_head.len()).position(ends_head) else { return Ok(None) };
        let is_success = bytes.starts_with(start) && !bytes.starts_with(b"$-1");
        ensure!(is_success, "a request to {} failed: {}", self.address, bytes[..bytes.len().min(400)].escape_ascii());
        Ok(Some(head + end_of_head.len() + rest).filter(|length| *length <= bytes.len()))
    }
}

/// One connection.
pub(crate) struct Caller {
    load: Load,
    stream: TcpStream,
    request: Vec<u8>,
    key_end: usize,
    buffer: Vec<u8>,
}

impl Caller {
    pub(crate) async fn connect(load: &Load) -> Result<Self> {
        let stream = TcpStream::connect(load.address).await?;
        let (request, key_end) = load.request()?;
        stream.set_nodelay(true)?;
        let buffer = Vec::with_capacity(load.depth * (load.value_size + 1024));
        Ok(Self { load: load.clone(), stream, request, key_end, buffer })
    }

    /// Sends a request for each key, and then reads their replies. Returns how many there were.
    pub(crate) async fn call(&mut self, numbers: impl IntoIterator<Item = usize>) -> Result<usize> {
        let (before, after): (&[u8], &[u8]) = if self.load.is_one_get { (b"get", b"\r\n") } else { (b"", b"") };
        let mut count = 0;
        before.clone_into(&mut self.buffer);
        for mut number in numbers {
            count += 1;
            for digit in self.request[..self.key_end].iter_mut().rev().take(self.load.key_size - KEY_PREFIX.len()) {
                *digit = b'0' + (number % 10) as u8;
                number /= 10;
            }
            self.buffer.extend_from_slice(&self.request);
        }
        self.buffer.extend_from_slice(after);
        self.stream.write_all(&self.buffer).await?;
        let mut read = 0;
        self.buffer.clear();
        for _ in 0..count {
            read += loop {
                if let Some(length) = self.load.whole_reply(&self.buffer[read..])? {
                    break length;
                }
                self.read_more().await?;
            };
        }
        while self.load.is_one_get && self.buffer.len() < read + END.len() {
            self.read_more().await?;
        }
        Ok(count)
    }

    async fn read_more(&mut self) -> Result<()> {
        ensure!(self.stream.read_buf(&mut self.buffer).await? > 0, "{} hung up", self.load.address);
        Ok(())
    }

    async fn call_until(mut self, place: usize, end: Instant) -> Result<(usize, Self)> {
        let Load { operation, keys, connections, depth, .. } = self.load;
        let mut random = SmallRng::from_rng(&mut rand::rng());
        let mut own_keys = (place..keys).step_by(connections);
        let mut answered = 0;
        loop {
            answered += match operation {
                Operation::Fill | Operation::Warm if own_keys.len() > 0 => {
                    self.call(own_keys.by_ref().take(depth)).await?
                }
                Operation::Set | Operation::Get if Instant::now() < end => {
                    self.call((0..depth).map(|_| random.random_range(0..keys))).await?
                }
                _ => return Ok((answered, self)),
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_hit_counts() {
        for (protocol, hit, miss) in [
            (Protocol::Resp, "$2\r\nab\r\n", "$-1\r\n"),
            (Protocol::Http, "HTTP/1.1 200 OK\r\n\r\nab", "HTTP/1.1 404 Not Found\r\n\r\n{}"),
            (Protocol::Memcached, "VALUE k 0 2\r\nab\r\nEND\r\n", "END\r\n"),
        ] {
            let get = Load::new(protocol, ([127, 0, 0, 1], 0).into(), 1, 2);
            assert!((0..hit.len()).all(|end| get.whole_reply(&hit.as_bytes()[..end]).unwrap().is_none()));
            assert_eq!(get.whole_reply([hit, miss].concat().as_bytes()).unwrap(), Some(hit.len()));
            assert!(get.whole_reply(miss.as_bytes()).is_err());
        }
    }
}
