//! Telling the node which keys come next in a pipeline, so that it can prefetch their entries.

use peerfill_node::Api;
use peerfill_store::Millis;

use super::protocol::{Parser, Request};

/// More would push the first entries out of the processor's fastest cache before they are used.
const MOST_REQUESTS: usize = 32;

/// Parses ahead with a copy of the connection's parser. Returns how many requests it saw.
pub(super) fn look_ahead(api: &Api, group: &str, mut parser: Parser, mut unread: &[u8]) -> usize {
    let groups = api.groups();
    let Ok(group) = groups.id(group) else { return MOST_REQUESTS };
    let mut hashes = [0; MOST_REQUESTS];
    let mut keys = 0;
    let mut requests = 0;
    // No time is needed to find a key.
    while requests < MOST_REQUESTS
        && let Some((_, request)) = parser.next(&mut unread, &Millis::default)
    {
        requests += 1;
        if let Request::Item(key, order) = request {
            order.block.inspect(|block| parser.skip_block(block.length));
            if let Ok(key) = groups.key(group, key) {
                hashes[keys] = key.hash;
                keys += 1;
            }
        }
    }
    if keys > 1 {
        api.prefetch(&hashes[..keys]);
    }
    requests
}
