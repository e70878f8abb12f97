//! The real network: a connection to each peer for each lane, opened when first used.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::RwLock;
use peerfill_crds::Member;
use peerfill_store::Budget;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::dial::Dialler;
use super::link::Link;
use super::message::{Answer, Envelope, Lane};
use super::network::{CallError, Network};
use super::port::PeerPort;

pub struct TcpNetwork {
    routes: RwLock<HashMap<String, Arc<Route>>>,
    budget: Budget,
    dial_timeout: Duration,
    dialler: Dialler,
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
    pub fn new(port: PeerPort, dialler: Dialler, budget: Budget, dial_timeout: Duration) -> Self {
        Self { routes: RwLock::default(), budget, dial_timeout, dialler, port }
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
        let stream = tokio::time::timeout(self.dial_timeout, Box::pin(self.dialler.dial(&route.member, cluster))).await;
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
        self.port.follow(&me.address)
    }

    fn is_listening(&self) -> bool {
        self.port.is_open()
    }

    fn own_ip(&self) -> Option<IpAddr> {
        self.port.fixed_ip()
    }
}
