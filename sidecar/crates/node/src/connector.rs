//! Connecting to a name that has several addresses, of which some may be dead. It follows RFC 8305. hyper-util's
//! connector tries the addresses of one family strictly in turn, and remembers nothing.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use http::Uri;
use http::uri::Scheme;
use parking_lot::Mutex;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::{Instant, timeout};

/// How long an address has before the next one is tried too.
const HEAD_START: Duration = Duration::from_millis(250);
/// Each attempt takes a file descriptor, so the oldest gives way to a further one.
const MOST_AT_ONCE: usize = 3;
const MOST_ADDRESSES: usize = 64;
const SILENCE_REMEMBERED: Duration = Duration::from_secs(60);
const MOST_REMEMBERED: usize = 256;

#[derive(Default)]
pub struct Connector {
    /// Addresses that let their head start pass, the latest last.
    silent: Mutex<VecDeque<(SocketAddr, Instant)>>,
}

/// Without the brackets of an IPv6 address.
pub(crate) fn host_of(url: &Uri) -> &str {
    url.host().unwrap_or_default().trim_matches(['[', ']'])
}

pub(crate) fn port_of(url: &Uri) -> u16 {
    url.port_u16().unwrap_or(if url.scheme() == Some(&Scheme::HTTPS) { 443 } else { 80 })
}

impl Connector {
    /// The caller bounds the time. The last attempts go on until then, as a busy server may be slow to accept.
    pub async fn connect(&self, url: &Uri) -> io::Result<TcpStream> {
        let addresses = lookup_host((host_of(url), port_of(url))).await?;
        let stream = self.race(addresses.collect(), TcpStream::connect).await?;
        let _ = stream.set_nodelay(true);
        Ok(stream)
    }

    async fn race<T, F>(&self, addresses: Vec<SocketAddr>, attempt: impl Fn(SocketAddr) -> F) -> io::Result<T>
    where
        F: Future<Output = io::Result<T>>,
    {
        let mut untried = self.in_order(addresses).into_iter().take(MOST_ADDRESSES);
        let mut attempts = VecDeque::new();
        let mut first_error = None;
        loop {
            let newest = untried.next();
            if let Some(address) = newest {
                if attempts.len() == MOST_AT_ONCE {
                    attempts.pop_front();
                }
                attempts.push_back((address, Box::pin(attempt(address))));
            } else if attempts.is_empty() {
                return Err(first_error.unwrap_or_else(|| io::Error::other("the name has no address")));
            }
            let first_to_end = std::future::poll_fn(|context| {
                let ended = attempts.iter_mut().find_map(|(address, attempt)| match attempt.poll_unpin(context) {
                    Poll::Ready(outcome) => Some((*address, outcome)),
                    Poll::Pending => None,
                });
                ended.map_or(Poll::Pending, Poll::Ready)
            });
            let ended = match newest {
                Some(newest) => timeout(HEAD_START, first_to_end).await.map_err(|_| newest),
                None => Ok(first_to_end.await),
            };
            match ended {
                Ok((address, Ok(stream))) => {
                    self.silent.lock().retain(|(silent, _)| *silent != address);
                    return Ok(stream);
                }
                Ok((address, Err(error))) => {
                    attempts.retain(|(other, _)| *other != address);
                    first_error.get_or_insert(error);
                }
                Err(address) => self.note_silence(address),
            }
        }
    }

    /// The resolver's order with IPv4 and IPv6 in turns, and then those that were silent of late.
    fn in_order(&self, addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
        let mut silent = self.silent.lock();
        silent.retain(|(_, since)| since.elapsed() < SILENCE_REMEMBERED);
        let mut seen_of_family = [0, 0];
        let mut ranked = Vec::with_capacity(addresses.len());
        for address in addresses {
            let seen = &mut seen_of_family[usize::from(address.is_ipv6())];
            *seen += 1;
            ranked.push(((silent.iter().position(|(silent, _)| *silent == address), *seen), address));
        }
        ranked.sort_by_key(|(rank, _)| *rank);
        ranked.into_iter().map(|(_, address)| address).collect()
    }

    fn note_silence(&self, address: SocketAddr) {
        let mut silent = self.silent.lock();
        silent.retain(|(other, _)| *other != address);
        if silent.len() == MOST_REMEMBERED {
            silent.pop_front();
        }
        silent.push_back((address, Instant::now()));
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use tokio::time::sleep;

    use super::*;

    const REFUSES: u64 = 0;
    const DEAD: u64 = 1_000_000;

    /// Each address answers after so many milliseconds. Returns the winner and those that were tried, by position.
    async fn race(connector: &Connector, delays: &[u64]) -> (Option<u16>, Vec<u16>) {
        let addresses = (0..delays.len() as u16).map(|port| SocketAddr::from(([192, 0, 2, 1], port))).collect();
        let tried = RefCell::new(Vec::new());
        let attempt = async |address: SocketAddr| {
            tried.borrow_mut().push(address.port());
            let delay = delays[usize::from(address.port())];
            sleep(Duration::from_millis(delay)).await;
            if matches!(delay, REFUSES | DEAD) { Err(io::Error::other("no")) } else { Ok(address.port()) }
        };
        (connector.race(addresses, attempt).await.ok(), tried.take())
    }

    #[tokio::test(start_paused = true)]
    async fn dead_addresses_cost_a_head_start_each_and_then_go_last_for_a_while() {
        let connector = Connector::default();
        let delays = [DEAD, DEAD, REFUSES, DEAD, DEAD, 1, 1];
        let began = Instant::now();
        assert_eq!(race(&connector, &delays).await, (Some(5), vec![0, 1, 2, 3, 4, 5]));
        assert_eq!(began.elapsed(), 4 * HEAD_START + Duration::from_millis(1));
        assert_eq!(race(&connector, &delays).await, (Some(5), vec![2, 5]));
        sleep(SILENCE_REMEMBERED).await;
        assert_eq!(race(&connector, &[1, 1]).await, (Some(0), vec![0]));
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_address_is_waited_for_and_a_silent_one_is_still_tried() {
        let connector = Connector::default();
        assert_eq!(race(&connector, &[7000, DEAD, REFUSES]).await, (Some(0), vec![0, 1, 2]));
        assert_eq!(race(&connector, &[REFUSES, 1, REFUSES]).await, (Some(1), vec![0, 2, 1]));
        assert_eq!(race(&connector, &[REFUSES, DEAD]).await, (None, vec![0, 1]));
        assert_eq!(race(&connector, &[]).await, (None, vec![]));
    }

    #[test]
    fn the_two_families_take_turns() {
        let [a, b, c, d] = ["[::2]:1", "[::3]:1", "192.0.2.1:1", "192.0.2.2:1"].map(|it| it.parse().unwrap());
        assert_eq!(Connector::default().in_order(vec![a, b, c, d]), [a, c, b, d]);
    }
}
