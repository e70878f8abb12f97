//! One load generator for peerfill and Redis, so that neither has the better client.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use futures_util::future::try_join_all;
use rand::rngs::SmallRng;
use rand::{Rng, RngCore, SeedableRng};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::tools::CONNECTIONS;

#[derive(Clone, Copy, Debug, ValueEnum)]
#[value(rename_all = "verbatim")]
pub enum Protocol {
    Http,
    Resp,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
#[value(rename_all = "verbatim")]
pub enum Operation {
    /// Sets each key once, however long that takes.
    Fill,
    Set,
    Get,
}

#[derive(Clone, Args)]
pub struct Load {
    pub protocol: Protocol,
    pub address: SocketAddr,
    /// peerfill's group. Redis has none.
    pub group: String,
    pub operation: Operation,
    pub keys: usize,
    pub value_size: usize,
}

impl Load {
    pub fn key(number: usize) -> String {
        format!("key-{number:08}")
    }

    pub fn arguments(&self) -> Vec<String> {
        let Self { protocol, address, group, operation, keys, value_size } = self;
        format!("{protocol:?} {address} {group} {operation:?} {keys} {value_size}").split(' ').map(Into::into).collect()
    }

    /// How many requests were answered. A failure or a miss is an error.
    pub async fn run(&self, period: Duration) -> Result<usize> {
        let end = Instant::now() + period;
        Ok(try_join_all((0..CONNECTIONS).map(|caller| self.call_until(caller, end))).await?.into_iter().sum())
    }

    async fn call_until(&self, caller: usize, end: Instant) -> Result<usize> {
        let mut stream = TcpStream::connect(self.address).await?;
        stream.set_nodelay(true)?;
        // Random, since Redis compresses what it rewrites.
        let (mut random, mut value) = (SmallRng::from_rng(&mut rand::rng()), vec![0; self.value_size]);
        random.fill_bytes(&mut value);
        let (mut request, key_at) = self.request(&value)?;
        let (mut reply, mut answered) = (Vec::with_capacity(self.value_size + 1024), 0);
        loop {
            let number = match self.operation {
                Operation::Fill => Some(caller + answered * CONNECTIONS).filter(|number| *number < self.keys),
                _ => (Instant::now() < end).then(|| random.random_range(0..self.keys)),
            };
            let Some(key) = number.map(Self::key) else { return Ok(answered) };
            request[key_at..][..key.len()].copy_from_slice(key.as_bytes());
            stream.write_all(&request).await?;
            reply.clear();
            while !self.is_whole(&reply)? {
                ensure!(stream.read_buf(&mut reply).await? > 0, "{} closed the connection", self.address);
            }
            answered += 1;
        }
    }

    /// With where its key is.
    fn request(&self, value: &[u8]) -> Result<(Vec<u8>, usize)> {
        let (key, group, size) = (Self::key(0), &self.group, value.len());
        let (head, body, tail): (_, &[u8], &[u8]) = match (self.protocol, self.operation) {
            (Protocol::Http, Operation::Get) => {
                (format!("GET /groups/{group}/cache/{key} HTTP/1.1\r\nHost: x\r\n\r\n"), b"", b"")
            }
            (Protocol::Http, _) => (
                format!("PUT /groups/{group}/cache/{key} HTTP/1.1\r\nHost: x\r\nContent-Length: {size}\r\n\r\n"),
                value,
                b"",
            ),
            (Protocol::Resp, Operation::Get) => (format!("*2\r\n$3\r\nGET\r\n${}\r\n{key}\r\n", key.len()), b"", b""),
            (Protocol::Resp, _) => {
                (format!("*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${size}\r\n", key.len()), value, b"\r\n")
            }
        };
        Ok(([head.as_bytes(), body, tail].concat(), head.find(&key).context("a request has its key")?))
    }

    fn is_whole(&self, reply: &[u8]) -> Result<bool> {
        let (start, end_of_head, rest): (&[u8], &[u8], _) = match (self.protocol, self.operation) {
            (Protocol::Http, Operation::Get) => (b"HTTP/1.1 200", b"\r\n\r\n", self.value_size),
            (Protocol::Http, _) => (b"HTTP/1.1 204", b"\r\n\r\n", 0),
            (Protocol::Resp, Operation::Get) => (b"$", b"\r\n", self.value_size + 2),
            (Protocol::Resp, _) => (b"+OK", b"\r\n", 0),
        };
        let Some(head) = reply.windows(end_of_head.len()).position(|at| at == end_of_head) else { return Ok(false) };
        ensure!(reply.starts_with(start) && !reply.starts_with(b"$-1"), "a request failed: {}", reply.escape_ascii());
        Ok(reply.len() >= head + end_of_head.len() + rest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_hit_counts() {
        let get = |protocol| {
            let (address, group) = (([127, 0, 0, 1], 0).into(), String::new());
            Load { protocol, address, group, operation: Operation::Get, keys: 1, value_size: 2 }
        };
        for (protocol, hit, miss) in [
            (Protocol::Resp, "$2\r\nab\r\n", "$-1\r\n"),
            (Protocol::Http, "HTTP/1.1 200 OK\r\n\r\nab", "HTTP/1.1 404 Not Found\r\n\r\n{}"),
        ] {
            assert!((0..hit.len()).all(|end| !get(protocol).is_whole(&hit.as_bytes()[..end]).unwrap()));
            assert!(get(protocol).is_whole(hit.as_bytes()).unwrap());
            assert!(get(protocol).is_whole(miss.as_bytes()).is_err());
        }
    }
}
