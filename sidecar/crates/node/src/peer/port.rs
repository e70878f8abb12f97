//! Where peers reach this node: a fixed address, or else whichever the membership gives it.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use crate::net::bind;

pub struct PeerPort {
    fixed: Option<SocketAddr>,
    followed: Mutex<Vec<SocketAddr>>,
    opened: mpsc::Sender<TcpListener>,
    /// There is TLS, or somebody has said that the network is to be trusted.
    may_leave_loopback: bool,
}

impl PeerPort {
    /// Also returns each listener as it is opened. An old one stays open, for peers that are an epoch behind.
    pub fn new(
        fixed: Option<SocketAddr>,
        may_leave_loopback: bool,
    ) -> Result<(Self, mpsc::Receiver<TcpListener>), String> {
        let (opened, listeners) = mpsc::channel(4);
        let mut port = Self { fixed: None, followed: Mutex::default(), opened, may_leave_loopback };
        if let Some(address) = fixed {
            Self::check_exposure(address, may_leave_loopback)?;
            let cannot = |error| {
                format!(
                    "cannot listen on {address}: {error}; stop the process that uses it, or set another address with \
                     --peer-listen"
                )
            };
            port.fixed = Some(port.open(address).map_err(cannot)?);
        }
        Ok((port, listeners))
    }

    pub fn check_exposure(address: SocketAddr, may_leave_loopback: bool) -> Result<(), String> {
        if may_leave_loopback || address.ip().to_canonical().is_loopback() {
            return Ok(());
        }
        Err(format!(
            "a peer port on {address} without TLS would let anybody who can reach it read and write keys and change \
             the membership; set --tls-dir, or --insecure-peers on a network that you trust"
        ))
    }

    pub(crate) fn is_open(&self) -> bool {
        self.fixed.is_some() || !self.followed.lock().is_empty()
    }

    pub(crate) fn fixed_ip(&self) -> Option<IpAddr> {
        self.fixed.map(|address| address.ip()).filter(|ip| !ip.is_unspecified())
    }

    fn open(&self, address: SocketAddr) -> io::Result<SocketAddr> {
        let listener = bind(address)?;
        let bound = listener.local_addr()?;
        self.opened.try_send(listener).map(|()| bound).map_err(|_| io::Error::other("the node is stopping"))
    }

    pub fn follow(&self, own_address: &str) -> Result<(), String> {
        if self.fixed.is_some() {
            return Ok(());
        }
        let cannot = |error| {
            format!(
                "this node cannot listen at its address in the membership, {own_address:?} ({error}); correct the \
                 membership, or set --peer-listen"
            )
        };
        let mut followed = self.followed.lock();
        let addresses: Vec<_> = own_address.to_socket_addrs().map_err(cannot)?.collect();
        if addresses.iter().any(|address| followed.contains(address)) {
            return Ok(());
        }
        let mut outcome = Err(io::Error::other("the name does not resolve to an address"));
        for address in addresses {
            Self::check_exposure(address, self.may_leave_loopback)?;
            outcome = self.open(address).map(|bound| followed.push(bound));
            // Another process has this member's place, and a second address of the name would only hide that.
            if outcome.as_ref().err().is_none_or(|error| error.kind() == io::ErrorKind::AddrInUse) {
                break;
            }
        }
        outcome.map_err(cannot)
    }
}
