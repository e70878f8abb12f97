//! Each port's count of connections, and those that are waiting for their callers, idlest first.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::Notify;
use tokio::time::Instant;

/// Ports of one kind, such as two groups' proxies, share their limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::front) enum PortKind {
    App,
    Public,
    Proxy,
    Memcached,
    Peer,
    Admin,
}

impl PortKind {
    pub(super) const COUNT: usize = 6;
    /// These share one count of descriptors. The admin port has its own.
    pub(super) const SHARING: [Self; 5] = [Self::App, Self::Public, Self::Proxy, Self::Memcached, Self::Peer];

    /// Whether it is for probes and peers, and not for apps.
    pub(super) fn is_control(self) -> bool {
        matches!(self, Self::Peer | Self::Admin)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum List {
    /// Accepted, with nothing sent.
    Unadmitted,
    /// Admitted, and not yet seen to be reused.
    New,
    Reused,
}

/// Where a connection is listed.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub port: PortKind,
    pub list: List,
    pub since: Instant,
    pub id: u64,
}

pub(super) struct Waiter {
    pub bytes: usize,
    /// Asks it to close.
    pub close: Arc<Notify>,
}

#[derive(Default)]
pub(super) struct PortState {
    pub accepted: usize,
    /// Those of the accepted that have their buffers.
    pub admitted: usize,
    lists: [BTreeMap<(Instant, u64), Waiter>; 3],
    bytes: [usize; 3],
}

impl PortState {
    pub(super) fn count(&self, list: List) -> usize {
        self.lists[list as usize].len()
    }

    pub(super) fn bytes(&self, list: List) -> usize {
        self.bytes[list as usize]
    }
}

#[derive(Default)]
pub(super) struct Table {
    ports: [PortState; PortKind::COUNT],
}

impl Table {
    pub(super) fn port(&self, port: PortKind) -> &PortState {
        &self.ports[port as usize]
    }

    pub(super) fn port_mut(&mut self, port: PortKind) -> &mut PortState {
        &mut self.ports[port as usize]
    }

    /// Over the ports that share their descriptors.
    pub(super) fn total(&self, count: impl Fn(&PortState) -> usize) -> usize {
        PortKind::SHARING.iter().map(|port| count(self.port(*port))).sum()
    }

    pub(super) fn insert(&mut self, place: Place, waiter: Waiter) {
        let port = self.port_mut(place.port);
        port.bytes[place.list as usize] += waiter.bytes;
        port.lists[place.list as usize].insert((place.since, place.id), waiter);
    }

    pub(super) fn remove(&mut self, place: Place) -> Option<Waiter> {
        let port = self.port_mut(place.port);
        let waiter = port.lists[place.list as usize].remove(&(place.since, place.id))?;
        port.bytes[place.list as usize] -= waiter.bytes;
        Some(waiter)
    }

    pub(super) fn contains(&self, place: Place) -> bool {
        self.port(place.port).lists[place.list as usize].contains_key(&(place.since, place.id))
    }

    /// The idlest in the longest of these lists, so that a port which is flooded loses its own connections.
    pub(super) fn idlest(&self, ports: &[PortKind], lists: &[List]) -> Option<Place> {
        let all = ports.iter().flat_map(|port| lists.iter().map(|list| (*port, *list)));
        let (port, list) = all.max_by_key(|(port, list)| self.port(*port).count(*list))?;
        let (since, id) = *self.port(port).lists[list as usize].first_key_value()?.0;
        Some(Place { port, list, since, id })
    }

    pub(super) fn ask_to_close(&mut self, place: Place) {
        self.remove(place).inspect(|waiter| waiter.close.notify_one());
    }
}
