//! `stats`, under memcached's names. Keys, bytes and their limit are of the whole ring, and the rest are this node's.
//!
//! Monitoring tools take a missing name for a broken server, so each that they need is here, even if it is always 0.

use std::io;

use peerfill_crds::Eviction;
use peerfill_node::Api;
use peerfill_node::api::{GetOverview, Stats};
use peerfill_node::metrics::memcached::{Ending, Verb};
use peerfill_store::key::GroupId;

use super::protocol::{Answer, Form, Topic, VERSION};
use super::replies::Replies;
use crate::front::admission::most_connections;

pub(super) async fn send(api: &Api, group: &str, topic: Topic, form: &Form, to: &mut Replies<'_>) -> io::Result<()> {
    let group = api.groups().id(group);
    let stats = match (topic, group) {
        (_, Err(failure)) => return to.say(form, Answer::Failed(&failure)).await,
        (Topic::General, Ok(group)) => general(api, group).await,
        (Topic::Settings, _) => settings(api).await,
        (Topic::Slabs, _) => Vec::new(),
    };
    for (name, value) in stats {
        to.say(form, Answer::Stat(name, &value)).await?;
    }
    to.say(form, Answer::Done).await
}

async fn general(api: &Api, group: GroupId) -> Vec<(&'static str, String)> {
    let totals = api.execute(Stats(group)).await;
    let counts = &api.metrics().fronts.memcached;
    let numbers = [
        ("pid", std::process::id().into()),
        ("uptime", api.uptime().as_secs()),
        ("time", api.unix_now().duration().as_secs()),
        ("pointer_size", usize::BITS.into()),
        ("threads", tokio::runtime::Handle::current().metrics().num_workers() as u64),
        ("curr_connections", counts.open_connections.get()),
        ("total_connections", counts.connections.get()),
        ("max_connections", most_connections(api.budget()) as u64),
        ("rejected_connections", api.metrics().losses.refused_connections()),
        ("accepting_conns", 1),
        ("listen_disabled_num", 0),
        ("bytes_read", counts.stats.bytes_read.get()),
        ("bytes_written", counts.stats.bytes_written.get()),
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
        ("incr_hits", counts.stats.incr[Ending::Done].get()),
        ("incr_misses", counts.stats.incr[Ending::Absent].get()),
        ("decr_hits", counts.stats.decr[Ending::Done].get()),
        ("decr_misses", counts.stats.decr[Ending::Absent].get()),
        ("cas_hits", counts.stats.cas[Ending::Done].get()),
        ("cas_misses", counts.stats.cas[Ending::Absent].get()),
        ("cas_badval", counts.stats.cas[Ending::Conflict].get()),
        ("total_items", counts.of(Verb::Store, Ending::Done)),
        ("evictions", api.metrics().store.evictions.get()),
        ("limit_maxbytes", most_bytes(api).await),
        ("curr_items", totals.usage.keys),
        ("bytes", totals.usage.bytes),
        ("unreachable_members", totals.unreachable as u64),
    ];
    let versions = [("version", VERSION), ("peerfill_version", env!("CARGO_PKG_VERSION"))];
    let numbers = numbers.map(|(name, number)| (name, number.to_string()));
    let versions = versions.map(|(name, version)| (name, version.to_owned()));
    numbers.into_iter().chain(versions).chain(cpu_times().into_iter().flatten()).collect()
}

/// Tools divide `bytes` by it, so it is the ring's too: the members' disks, or else their memory, for one copy.
async fn most_bytes(api: &Api) -> u64 {
    let overview = api.execute(GetOverview::Recent).await;
    let members = overview.nodes.iter().filter(|row| row.role == "member").filter_map(|row| row.report.as_ref());
    let limits: Vec<_> = members.map(|report| report.disk.unwrap_or(report.memory).limit).collect();
    let copies = api.settings().copies().min(limits.len()) as u64;
    limits.into_iter().fold(0, u64::saturating_add).checked_div(copies).unwrap_or(api.settings().memory().0)
}

/// `None` without `/proc`.
fn cpu_times() -> Option<[(&'static str, String); 2]> {
    let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
    // Fields 14 and 15 of proc_pid_stat(5). The second, the program's name, may have spaces.
    let mut ticks = stat.rsplit_once(") ")?.1.split(' ').skip(11).map(str::parse::<f64>);
    let mut seconds = || Some(format!("{:.6}", ticks.next()?.ok()? / rustix::param::clock_ticks_per_second() as f64));
    Some([("rusage_user", seconds()?), ("rusage_system", seconds()?)])
}

async fn settings(api: &Api) -> Vec<(&'static str, String)> {
    let settings = api.settings();
    vec![
        ("maxbytes", most_bytes(api).await.to_string()),
        ("maxconns", most_connections(api.budget()).to_string()),
        ("item_size_max", settings.max_value_size().0.to_string()),
        ("evictions", if settings.eviction == Some(Eviction::None) { "off" } else { "on" }.to_owned()),
        ("cas_enabled", "yes".to_owned()),
    ]
}
