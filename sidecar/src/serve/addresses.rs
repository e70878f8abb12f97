//! Addresses as flags give them.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};

use http::HeaderValue;
use peerfill_crds::{DEFAULT_GROUP, Member};

pub const USUAL_APP_ADDRESS: &str = "127.0.0.1:6380";

/// `[10.0.0.1]:80` too, so that one `[$(POD_IP)]:80` in a manifest serves both IP families.
fn without_ipv4_brackets(text: &str) -> String {
    let bracketed = text.strip_prefix('[').and_then(|rest| rest.split_once(']'));
    bracketed
        .filter(|(ip, _)| ip.parse::<Ipv4Addr>().is_ok())
        .map_or(text.to_owned(), |(ip, port)| format!("{ip}{port}"))
}

pub fn address(text: &str) -> Result<SocketAddr, String> {
    let addresses = without_ipv4_brackets(text).to_socket_addrs();
    let ipv4_first = addresses.ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    ipv4_first.ok_or_else(|| {
        "use a local IP address and a port, such as 127.0.0.1:6380, 0.0.0.0:6380 or [::1]:6380".to_owned()
    })
}

pub fn group_and_address(text: &str) -> Result<(String, SocketAddr), String> {
    let (group, rest) = text.split_once('=').unwrap_or((DEFAULT_GROUP, text));
    Ok((group.trim().to_owned(), address(rest.trim())?))
}

pub fn host_and_port(text: &str) -> Result<String, String> {
    let seed = Member::new("seed", without_ipv4_brackets(text));
    seed.port()
        .map(|_| seed.address)
        .ok_or_else(|| "use the HOST:PORT of a member's peer port, such as cache.internal:7001".to_owned())
}

/// As a browser sends it in `Origin`.
pub fn web_origin(text: &str) -> Result<HeaderValue, String> {
    let text = text.trim().trim_end_matches('/').to_ascii_lowercase();
    let host = text.strip_prefix("https://").or(text.strip_prefix("http://"));
    let is_origin = host.is_some_and(|host| host.parse::<http::uri::Authority>().is_ok() && !host.contains(['*', '@']));
    let origin = HeaderValue::try_from(text).ok().filter(|_| is_origin);
    origin
        .ok_or_else(|| "use a scheme and a host with no path and no wildcard, such as https://shop.example".to_owned())
}
