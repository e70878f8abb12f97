//! `stats`, under memcached's names. Keys and bytes are the group's in the whole ring, and the rest are this node's.

use std::io;
use std::sync::Arc;

use peerfill_crds::Eviction;

use super::protocol::{Answer, Form, Topic, VERSION};
use super::replies::Replies;
use crate::key::GroupId;
use crate::metrics::memcached::{Ending, Verb};
use crate::node::Node;

pub async fn tell(node: &Arc<Node>, group: &str, topic: Topic, form: &Form, to: &mut Replies<'_>) -> io::Result<()> {
    let group = node.groups().id(group);
    let stats = match (topic, group) {
        (_, Err(failure)) => return to.say(form, Answer::Failed(&failure)).await,
        (Topic::General, Ok(group)) => general(node, group).await,
        (Topic::Settings, _) => settings(node),
        (Topic::Slabs, _) => Vec::new(),
    };
    for (name, value) in stats {
        to.say(form, Answer::Stat(name, &value)).await?;
    }
    to.say(form, Answer::Done).await
}

async fn general(node: &Arc<Node>, group: GroupId) -> Vec<(&'static str, String)> {
    let (totals, counts) = (node.totals(group).await, &node.metrics.memcached);
    let numbers = [
        ("pid", std::process::id().into()),
        ("uptime", node.uptime().as_secs()),
        ("time", node.unix_now().duration().as_secs()),
        ("pointer_size", usize::BITS.into()),
        ("threads", tokio::runtime::Handle::current().metrics().num_workers() as u64),
        ("curr_connections", counts.open_connections.get()),
        ("total_connections", counts.connections.get()),
        ("cmd_get", counts.total(Verb::Get)),
        ("cmd_set", counts.total(Verb::Store)),
        ("cmd_touch", counts.total(Verb::Touch)),
        ("cmd_flush", counts.total(Verb::Flush)),
        ("get_hits", counts.of(Verb::Get, Ending::Done)),
        ("get_misses", counts.of(Verb::Get, Ending::Absent)),
        ("delete_hits", counts.of(Verb::Delete, Ending::Done)),
        ("delete_misses", counts.of(Verb::Delete, Ending::Absent)),
        ("touch_hits", counts.of(Verb::Touch, Ending::Done)),
        ("touch_misses", counts.of(Verb::Touch, Ending::Absent)),
        ("evictions", node.metrics.evictions.get()),
        ("limit_maxbytes", node.settings.memory().0),
        ("curr_items", totals.usage.keys),
        ("bytes", totals.usage.bytes),
        ("unreachable_members", totals.unreachable as u64),
    ];
    let versions = [("version", VERSION), ("peerfill_version", env!("CARGO_PKG_VERSION"))];
    let numbers = numbers.map(|(name, number)| (name, number.to_string()));
    numbers.into_iter().chain(versions.map(|(name, version)| (name, version.to_owned()))).collect()
}

fn settings(node: &Node) -> Vec<(&'static str, String)> {
    let settings = &node.settings;
    vec![
        ("maxbytes", settings.memory().0.to_string()),
        ("item_size_max", settings.max_value_size().0.to_string()),
        ("evictions", if settings.eviction == Some(Eviction::None) { "off" } else { "on" }.to_owned()),
        ("cas_enabled", "yes".to_owned()),
    ]
}
