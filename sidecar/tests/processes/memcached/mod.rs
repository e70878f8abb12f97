//! The memcached port.

mod bad_input;
mod binary;
mod clients;
mod commands;
mod connections;
mod failover;
mod pipelines;
mod restarts;
mod sharing;

use std::net::SocketAddr;

use peerfill_e2e::{Origin, PATIENCE};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::support::*;

/// As [`ring_of`], and each node has a memcached port.
async fn memcached_ring_of(members: &[&str], settings: &str) -> (TestRing, Origin) {
    let (mut ring, origin) = ring_of(&[], settings).await;
    ring.open_memcached_ports();
    ring.form(members).await;
    (ring, origin)
}

/// A connection. In its text, `|` stands for a line's end.
struct Caller(TcpStream);

impl Caller {
    async fn to(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Self(stream)
    }

    async fn send(&mut self, text: &str) {
        self.0.write_all(text.replace('|', "\r\n").as_bytes()).await.unwrap();
    }

    /// Reads just this much. Unlike [`Caller::expect`], it sends nothing that waits for earlier requests.
    async fn receive(&mut self, expected: &str) {
        let mut answers = vec![0; expected.replace('|', "\r\n").len()];
        let read = timeout(PATIENCE, self.0.read_exact(&mut answers)).await;
        assert_eq!(String::from_utf8_lossy(&answers).replace("\r\n", "|"), expected, "{read:?}");
    }

    /// All that these requests are answered with. A last one marks where that ends.
    async fn exchange(&mut self, requests: &[u8]) -> Vec<u8> {
        const MARK: &[u8] = b"MN\r\n";
        let (mut reader, mut writer) = self.0.split();
        let mut answers = Vec::new();
        let requests = [requests, b"mn\r\n"].concat();
        let read = async {
            while !answers.ends_with(MARK) {
                answers.reserve(64 << 10);
                let length = reader.read_buf(&mut answers).await.unwrap();
                assert!(length > 0, "closed after {:.300}", String::from_utf8_lossy(&answers));
            }
        };
        timeout(PATIENCE, async { tokio::join!(writer.write_all(&requests), read).0 }).await.unwrap().unwrap();
        answers[..answers.len() - MARK.len()].to_vec()
    }

    async fn ask(&mut self, requests: &str) -> String {
        let answers = self.exchange(requests.replace('|', "\r\n").as_bytes()).await;
        String::from_utf8_lossy(&answers).replace("\r\n", "|")
    }

    /// An expected line that ends in `*` is the start of the real one.
    async fn expect(&mut self, requests: &str, expected: &str) {
        let answers = self.ask(requests).await;
        let fits =
            |(real, wanted): (&str, &str)| wanted.strip_suffix('*').map_or(real == wanted, |it| real.starts_with(it));
        let is_alike = answers.split('|').count() == expected.split('|').count()
            && answers.split('|').zip(expected.split('|')).all(fits);
        assert!(is_alike, "{requests:.300}\n     got {answers:.600}\nexpected {expected:.600}");
    }

    async fn set(&mut self, key: &str, value: &[u8]) -> String {
        let request = [format!("set {key} 0 0 {}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat();
        String::from_utf8(self.exchange(&request).await).unwrap().replace("\r\n", "|")
    }

    async fn expect_value(&mut self, key: &str, value: &[u8]) {
        let expected = [format!("VALUE {key} 0 {}\r\n", value.len()).as_bytes(), value, b"\r\nEND\r\n"].concat();
        let answer = self.exchange(format!("get {key}\r\n").as_bytes()).await;
        assert!(answer == expected, "{} bytes: {:.200}", answer.len(), String::from_utf8_lossy(&answer));
    }

    /// What one of `mg`'s flags returns.
    async fn number(&mut self, key: &str, flag: char) -> i64 {
        let answer = self.ask(&format!("mg {key} {flag}|")).await;
        let number =
            answer.strip_prefix(&format!("HD {flag}")).and_then(|rest| rest.trim_end_matches('|').parse().ok());
        number.unwrap_or_else(|| panic!("{key} returned {answer}"))
    }

    async fn until_closed(self) -> String {
        rest_of(self.0).await.replace("\r\n", "|")
    }
}
