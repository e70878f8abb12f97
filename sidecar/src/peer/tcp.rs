//! The real network: a connection to each peer for each lane, opened when first used.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::{Mutex, RwLock};
use peerfill_crds::Member;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::dial::dial;
use super::link::Link;
use super::{Answer, CallError, Envelope, Lane, Network};
use crate::store::Budget;

pub struct TcpNetwork {
    routes: RwLock<HashMap<String, Arc<Route>>>,
    budget: Budget,
    dial_timeout: Duration,
    port: PeerPort,
}

struct Route {
    member: Arc<Member>,
    lanes: [tokio::sync::Mutex<Dialled>; 3],
    close: CancellationToken,
    _close_when_dropped: DropGuard,
}

#[derive(Default)]
enum Dialled {
    #[default]
    Never,
    Open(Arc<Link>),
    Failed(CallError, Instant),
}

impl TcpNetwork {
    pub fn new(port: PeerPort, budget: Budget, dial_timeout: Duration) -> Self {
        Self { routes: RwLock::default(), budget, dial_timeout, port }
    }

    fn route_to(&self, member: &Arc<Member>) -> Arc<Route> {
        let leads_there =
            |route: &&Arc<Route>| (&route.member.address, route.member.ip) == (&member.address, member.ip);
        if let Some(route) = self.routes.read().get(&member.name).filter(leads_there) {
            return route.clone();
        }
        let mut routes = self.routes.write();
        routes.get(&member.name).filter(leads_there).cloned().unwrap_or_else(|| {
            let close = CancellationToken::new();
            let _close_when_dropped = close.clone().drop_guard();
            let route =
                Arc::new(Route { member: member.clone(), lanes: Default::default(), close, _close_when_dropped });
            routes.insert(member.name.clone(), route.clone());
            route
        })
    }

    async fn link(&self, route: &Route, lane: Lane, cluster: Option<&str>) -> Result<Arc<Link>, CallError> {
        let asked = Instant::now();
        let mut dialled = route.lanes[lane as usize].lock().await;
        match &*dialled {
            Dialled::Open(link) if link.is_open() => return Ok(link.clone()),
            // A crowd shares one failure. The control lane does not, as its refusals must be newer than its calls.
            Dialled::Failed(error, when) if lane != Lane::Control && *when > asked => return Err(*error),
            _ => {}
        }
        let stream = tokio::time::timeout(self.dial_timeout, Box::pin(dial(&route.member, cluster))).await;
        let link = stream.unwrap_or(Err(CallError::Unsent)).map(|stream| {
            let buffer_bytes = match lane {
                Lane::Control => 2 << 10,
                Lane::Commands => 16 << 10,
                Lane::Transfers => 64 << 10,
            };
            Arc::new(Link::start(stream, buffer_bytes, self.budget.clone(), route.close.clone()))
        });
        *dialled = link.clone().map_or_else(|error| Dialled::Failed(error, Instant::now()), Dialled::Open);
        link
    }
}

impl Network for TcpNetwork {
    fn call<'a>(&'a self, to: &'a Arc<Member>, envelope: Envelope) -> BoxFuture<'a, Result<Answer, CallError>> {
        Box::pin(async move {
            let route = self.route_to(to);
            let link = self.link(&route, envelope.request.lane(), envelope.cluster.as_deref()).await?;
            link.call(envelope).await
        })
    }

    /// Calls in progress keep their route until they end.
    fn disconnect(&self, name: &str) {
        self.routes.write().remove(name);
    }

    fn listen_as(&self, me: &Member) -> Result<(), String> {
        self.port.follow(&me.address).map_err(|error| {
            format!(
                "this node cannot listen at its listed address {:?} ({error}); correct the list, or give --peer-listen",
                me.address
            )
        })
    }

    fn own_ip(&self) -> Option<IpAddr> {
        self.port.fixed.map(|address| address.ip()).filter(|ip| !ip.is_unspecified())
    }
}

/// Where peers reach this node: a fixed address, or else whichever the membership gives it.
pub struct PeerPort {
    fixed: Option<SocketAddr>,
    followed: Mutex<Vec<SocketAddr>>,
    opened: mpsc::Sender<TcpListener>,
}

impl PeerPort {
    /// Also gives each listener as it is opened. An old one stays open, for peers that are an epoch behind.
    pub fn new(fixed: Option<TcpListener>) -> io::Result<(Self, mpsc::Receiver<TcpListener>)> {
        let (opened, listeners) = mpsc::channel(4);
        let port = Self {
            fixed: fixed.as_ref().map(TcpListener::local_addr).transpose()?,
            followed: Mutex::default(),
            opened,
        };
        fixed.map(|listener| port.hand_over(listener)).transpose()?;
        Ok((port, listeners))
    }

    pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    }

    fn hand_over(&self, listener: TcpListener) -> io::Result<()> {
        self.opened.try_send(listener).map_err(|_| io::Error::other("the node is stopping"))
    }

    fn follow(&self, listed: &str) -> io::Result<()> {
        if self.fixed.is_some() {
            return Ok(());
        }
        let mut followed = self.followed.lock();
        let addresses: Vec<_> = listed.to_socket_addrs()?.collect();
        let mut outcome = Err(io::Error::other("the name has no address"));
        if addresses.iter().any(|address| followed.contains(address)) {
            return Ok(());
        }
        for address in addresses {
            outcome =
                Self::bind(address).and_then(|listener| self.hand_over(listener)).map(|()| followed.push(address));
            // Another process has this member's place, and a second address of the name would only hide that.
            if outcome.as_ref().err().is_none_or(|error| error.kind() == io::ErrorKind::AddrInUse) {
                break;
            }
        }
        outcome
    }
}
