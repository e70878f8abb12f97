//! What a pod needs so that it works under a service mesh. All of it is harmless where there is none.

use peerfill_crds::PEER_PORT;
use serde_json::{Value, json};

const PROXIES: [&str; 2] = ["istio-proxy", "linkerd-proxy"];
/// The ports on which Linkerd must not look for HTTP. A peer's connection begins as HTTP, and then changes protocol.
pub(crate) const OPAQUE_PORTS: &str = "config.linkerd.io/opaque-ports";

pub(crate) fn is_proxy(container: &str) -> bool {
    PROXIES.contains(&container)
}

/// Where a node goes among these init containers: first, or just after a mesh's proxy. Then the proxy carries the node's
/// first connection, and stops after the node has.
pub(crate) fn place_among<'a>(init_containers: impl IntoIterator<Item = &'a str>) -> usize {
    let proxies = init_containers.into_iter().enumerate().filter(|(_, name)| is_proxy(name));
    proxies.last().map_or(0, |(index, _)| index + 1)
}

/// Asks each mesh for a native sidecar. An ordinary one is stopped together with the member, before the handoff.
pub(crate) fn member_annotations() -> Value {
    json!({
        "sidecar.istio.io/nativeSidecar": "true",
        // The oldest of Linkerd's three names for it, which every version reads.
        "config.alpha.linkerd.io/proxy-enable-native-sidecar": "true",
        OPAQUE_PORTS: PEER_PORT.to_string(),
    })
}
