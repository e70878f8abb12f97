//! Loopback ports that stay ours while a process restarts, however many tests and runs share the machine.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;

use tokio::net::TcpSocket;

/// Below the ports that the kernel gives to outgoing connections, and below Kubernetes' node ports.
const RANGE: Range<u16> = 20_000..30_000;
const BLOCK: u16 = 40;

/// Blocks of ports. Whoever listens on a block's first port has the block, so a crash frees it.
pub struct Ports {
    claims: Vec<TcpListener>,
    free: Range<u16>,
}

impl Ports {
    pub fn claim() -> Self {
        let blocks = RANGE.step_by(BLOCK.into());
        let skipped = rand::random_range(0..blocks.len());
        let count = blocks.len();
        let claimed = blocks.cycle().skip(skipped).take(count).find_map(|first| Self::claim_at(first).ok());
        claimed.unwrap_or_else(|| panic!("no block of loopback ports in {RANGE:?} is free"))
    }

    fn claim_at(first: u16) -> io::Result<Self> {
        let ports = Self { claims: vec![TcpListener::bind(loopback(first))?], free: first + 1..first + BLOCK };
        for port in ports.free.clone() {
            // It does not listen: a child that another thread is starting holds a copy of it for a moment.
            let probe = TcpSocket::new_v4()?;
            probe.set_reuseaddr(true)?;
            probe.bind(loopback(port))?;
        }
        Ok(ports)
    }

    pub fn take(&mut self) -> SocketAddr {
        if self.free.is_empty() {
            let next = Self::claim();
            self.claims.extend(next.claims);
            self.free = next.free;
        }
        loopback(self.free.next().expect("a new block has ports"))
    }
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}
