//! `proxyLimit`: a rate limit for each client address.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use http::HeaderMap;
use peerfill_crds::Subnet;
use peerfill_node::api::TakeAllowance;
use peerfill_node::{Api, Limited};
use peerfill_store::key::GroupId;
use tokio::time::timeout;

use crate::front::allowance;
use crate::front::code::Code;
use crate::front::response::{self, HttpResponse, Refusal};

/// The refusal, if there is one. A limit that cannot be asked lets the request through, so that a fault costs no errors.
pub(super) async fn screen(api: &Api, group: GroupId, peer: IpAddr, headers: &HeaderMap) -> Option<HttpResponse> {
    let rate = api.groups().get(group).proxy_limit?;
    let caller = caller(peer, headers, &api.groups().get(group).trusted_proxies);
    let key = api.groups().key(group, subscriber_of(caller).to_string().into_bytes()).ok()?;
    let asking = Box::pin(timeout(
        api.settings().peer_timeout(),
        api.execute(TakeAllowance { key: &key, of: Limited::ProxyCaller, rate }),
    ));
    let allowance = asking.await.ok()?.ok().filter(|allowance| allowance.retry_in.is_some())?;
    let cause = "this address has sent more requests than the limit allows; wait for the time in Retry-After";
    let mut response = response::refusal(Refusal::new(Code::RateLimited, cause));
    allowance::describe(response.headers_mut(), rate.limit, &allowance, allowance::resets_at(api, &allowance));
    Some(response)
}

/// Each proxy adds its own caller at the end, so only the end of the list can be believed, back to the first untrusted address.
fn caller(peer: IpAddr, headers: &HeaderMap, trusted: &[Subnet]) -> IpAddr {
    let name = if headers.contains_key("x-forwarded-for") { "x-forwarded-for" } else { "x-real-ip" };
    let hops = headers.get_all(name).iter().rev().flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
    let mut caller = peer;
    for hop in hops.map_while(address_in) {
        if !trusted.iter().any(|subnet| subnet.contains(caller)) {
            break;
        }
        caller = hop;
    }
    caller
}

/// Some proxies add the port.
fn address_in(hop: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(hop).ok()?.trim();
    text.parse().or_else(|_| text.parse().map(|address: SocketAddr| address.ip())).ok()
}

/// Whoever has one IPv6 address has its whole /64.
fn subscriber_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_is_believed_only_as_far_as_trusted_proxies_wrote_it() {
        let trusted = ["10.0.0.0/8", "::1"].map(|text| Subnet::try_from(text.to_owned()).unwrap());
        for (peer, headers, expected) in [
            ("192.0.2.1", &[("x-forwarded-for", "10.0.0.2"), ("x-real-ip", "10.0.0.3")][..], "192.0.2.1"),
            ("10.0.0.1", &[], "10.0.0.1"),
            ("10.0.0.1", &[("x-forwarded-for", "198.51.100.9, 192.0.2.7, 10.1.1.1")], "192.0.2.7"),
            ("10.0.0.1", &[("x-forwarded-for", "198.51.100.9"), ("x-forwarded-for", "192.0.2.7:81")], "192.0.2.7"),
            ("10.0.0.1", &[("x-forwarded-for", "192.0.2.7, unknown")], "10.0.0.1"),
            ("10.0.0.1", &[("x-forwarded-for", "192.0.2.7"), ("x-real-ip", "198.51.100.9")], "192.0.2.7"),
            ("::ffff:10.0.0.1", &[("x-real-ip", "::ffff:192.0.2.7")], "192.0.2.7"),
            ("::1", &[("x-forwarded-for", "[2001:db8:0:1:2:3:4:5]:80")], "2001:db8:0:1::"),
        ] {
            let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
            assert_eq!(subscriber_of(caller(peer.parse().unwrap(), &headers, &trusted)).to_string(), expected);
        }
    }
}
