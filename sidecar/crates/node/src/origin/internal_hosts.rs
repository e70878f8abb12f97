//! Which hosts are on this machine, in its cluster or on a private network. They are reached without a forward proxy,
//! because pods are often given `HTTP_PROXY` with a `NO_PROXY` that leaves them out.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::lookup_host;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};

/// Behind a proxy, the lookup of a public name may never be answered. So only a name's first lookup is waited for.
const FIRST_LOOKUP: Duration = Duration::from_secs(3);
const LOOK_AGAIN: Duration = Duration::from_secs(5);
const MOST_NAMES: usize = 256;

#[derive(Default)]
pub(super) struct InternalHosts {
    is_on_kubernetes: bool,
    names: Mutex<VecDeque<Name>>,
}

struct Name {
    host: String,
    is_internal: watch::Sender<Option<bool>>,
    lookup: JoinHandle<()>,
    looked_up: Instant,
}

impl InternalHosts {
    pub(super) fn new(is_on_kubernetes: bool) -> Self {
        Self { is_on_kubernetes, names: Mutex::default() }
    }

    pub(super) async fn contains(&self, host: &str) -> bool {
        if let Some(is_internal) = by_spelling(host) {
            return is_internal;
        }
        let is_internal = self.follow(host);
        if timeout(FIRST_LOOKUP, is_internal.subscribe().wait_for(Option::is_some)).await.is_err() {
            is_internal.send_modify(|known| *known = known.or(Some(false)));
        }
        *is_internal.borrow() == Some(true)
    }

    /// A name has one lookup at a time, as each takes a thread.
    fn follow(&self, host: &str) -> watch::Sender<Option<bool>> {
        let mut names = self.names.lock();
        let known = names.iter().position(|name| name.host == host).and_then(|at| names.remove(at));
        let name = match known {
            Some(name) if !name.lookup.is_finished() || name.looked_up.elapsed() < LOOK_AGAIN => name,
            known => self.look_up(host, known.map(|name| name.is_internal).unwrap_or_default()),
        };
        if names.len() == MOST_NAMES {
            names.pop_front();
        }
        let is_internal = name.is_internal.clone();
        names.push_back(name);
        is_internal
    }

    fn look_up(&self, host: &str, is_internal: watch::Sender<Option<bool>>) -> Name {
        let (name, outcome, is_on_kubernetes) = (host.to_owned(), is_internal.clone(), self.is_on_kubernetes);
        let lookup = tokio::spawn(async move {
            let found = by_addresses(&name, is_on_kubernetes).await;
            // A failure of DNS must not send an internal origin's requests, and its secrets, to the proxy.
            outcome.send_modify(|known| *known = found.or(*known).or(Some(false)));
        });
        Name { host: host.to_owned(), is_internal, lookup, looked_up: Instant::now() }
    }
}

/// `None` if it takes a lookup to tell.
fn by_spelling(host: &str) -> Option<bool> {
    if let Ok(address) = host.parse() {
        return Some(is_private(address));
    }
    let host = host.trim_end_matches('.').to_ascii_lowercase();
    let has_internal_ending = [".localhost", ".local", ".svc"].iter().any(|ending| host.ends_with(ending));
    (!host.contains('.') || has_internal_ending).then_some(true)
}

/// `None` if the name does not resolve.
async fn by_addresses(host: &str, is_on_kubernetes: bool) -> Option<bool> {
    let addresses = addresses_of(host).await?;
    if addresses.iter().copied().any(is_private) {
        return Some(true);
    }
    if !is_on_kubernetes {
        return Some(false);
    }
    // Some clusters give their Services public addresses. A pod's search path finds each one as `NAME.NAMESPACE.svc`.
    let service = format!("{}.svc", host.split_once(".svc.").map_or(host, |(service, _cluster_domain)| service));
    Some(addresses_of(&service).await.is_some_and(|own| own.iter().any(|address| addresses.contains(address))))
}

async fn addresses_of(host: &str) -> Option<Vec<IpAddr>> {
    Some(lookup_host((host, 0)).await.ok()?.map(|address| address.ip()).collect())
}

fn is_private(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => {
            // 100.64.0.0/10, 198.18.0.0/15 and 240.0.0.0/4 are not routed on the internet, and clusters use them.
            let is_reserved = matches!(v4.octets(), [100, 64..128, ..] | [198, 18..20, ..] | [240..=255, ..]);
            v4.is_loopback() || v4.is_unspecified() || v4.is_private() || v4.is_link_local() || is_reserved
        }
        IpAddr::V6(v6) => v6.is_loopback() || v6.is_unspecified() || v6.is_unique_local() || v6.is_unicast_link_local(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loopback_private_addresses_and_a_clusters_names_need_no_lookup() {
        let internal = "localhost a.localhost catalog catalog.shop.SVC catalog.shop.svc.cluster.local. 127.0.0.9 ::1 \
                        0.0.0.0 10.1.2.3 172.31.0.1 192.168.0.1 100.64.0.1 240.0.0.1 fd00::1 ::ffff:10.0.0.1";
        for (hosts, expected) in [
            (internal, Some(true)),
            ("192.0.2.1 172.32.0.1 100.128.0.1 2001:db8::1", Some(false)),
            ("catalog.shop example.com a.svc.example.com", None),
        ] {
            hosts.split(' ').for_each(|host| assert_eq!(by_spelling(host), expected, "{host}"));
        }
    }
}
