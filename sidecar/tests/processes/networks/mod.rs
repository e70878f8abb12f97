//! The way to an origin: dead addresses, names that move, and forward proxies.

mod addresses;
mod forward_proxy;

use crate::support::*;

/// A ring of one, whose default group also has a proxy port.
async fn node_with(settings: &str, variables: &[(&'static str, &str)]) -> TestRing {
    let (mut ring, _) = ring_of(&[], settings).await;
    ring.set_variable("RESOLV_MULTI", "on");
    variables.iter().for_each(|(name, value)| ring.set_variable(name, value));
    let launch = ring.launch("a").flag("--proxy-listen", ring.addresses("a").proxy.to_string());
    ring.start_as(launch).await;
    ring.settle().await;
    ring
}
