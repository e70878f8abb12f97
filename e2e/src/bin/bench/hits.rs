//! A 1 KiB hit over HTTP: what it costs, and its p99 at a rate that the peer is comfortable with.

use std::path::Path;

use anyhow::{Result, ensure};
use bytes::Bytes;
use peerfill_e2e::{Answer, Endpoint, Origin, Process, Ring};

use crate::chart::Chart;
use crate::contest::{Contender, Contest, print_rates};
use crate::figures::{Samples, print_target};
use crate::load::{Load, Protocol};
use crate::paced;
use crate::peers::{bare, groupcache, nginx, varnish};

pub(crate) const VALUE: &[u8] = &[b'v'; 1024];
/// The same cost, within what rounds differ by.
const NEAR_OF_OWNER: f64 = 0.95;

/// It serves this value for every key, to be kept for a day.
pub(crate) async fn origin_of(value: impl Into<Bytes>) -> Result<Origin> {
    let origin = Origin::start(([127, 0, 0, 1], 0).into()).await?;
    let answer = Answer::value(value).header("Content-Type", "text/plain").header("Cache-Control", "max-age=86400");
    origin.answer_each(move |_| answer.clone());
    Ok(origin)
}

async fn contender(name: &'static str, process: &Process, endpoint: &Endpoint) -> Result<Contender> {
    let load = Load::new(Protocol::Http, endpoint.address(), 1, VALUE.len());
    let reply = endpoint.get(&load.target(0)).send().await?;
    ensure!(reply.status == 200 && reply.body == VALUE, "{name} returned {reply:?}");
    Contender::new(name, load, [process])
}

pub(crate) async fn run(peerfill: &Path, contest: &Contest, chart: &mut Chart) -> Result<()> {
    let origin = origin_of(VALUE).await?;
    let mut ring = Ring::new(peerfill, "");
    ring.publish(&["owner"]);
    for name in ["owner", "client"] {
        let proxy = ring.addresses(name).proxy.to_string();
        let launch = ring.launch(name).flag("--threads", "1").flag("--origin", origin.url());
        ring.start_as(launch.flag("--proxy-listen", proxy)).await;
    }
    ring.settle().await;
    let owner = &ring["owner"];
    let client = &ring["client"];
    let target = Load::new(Protocol::Http, owner.address(), 1, VALUE.len()).target(0);
    client.make_near(&target).await;
    let nginx = nginx::start(origin.address(), &target).await?;
    let varnish = varnish::start(origin.address(), &target).await?;
    let groupcache = groupcache::member(&origin, 1).await?;
    let bare = bare::start().await?;

    let mut contenders = [
        contender("app API", &owner.process, &owner.app).await?,
        contender("proxy", &owner.process, &owner.proxy).await?,
        contender("near copy", &client.process, &client.app).await?,
        contender("nginx", &nginx.process, &nginx.endpoint).await?,
        contender("Varnish", &varnish.process, &varnish.endpoint).await?,
        contender("groupcache", &groupcache.process, &groupcache.endpoint).await?,
        contender("bare server", &bare.process, &bare.endpoint).await?,
    ];
    let loads = origin.total_loads();
    contest.announce("A 1 KiB hit, on one CPU");
    Contest { uses_wrk: true, ..contest.clone() }.hold(&mut contenders).await?;
    print_rates(&contenders);
    let [app, proxy, near, nginx, varnish, groupcache, bare] = &contenders;
    for ours in [app, proxy] {
        for (peer, times) in [(nginx, 1.5), (varnish, 3.0), (groupcache, 2.0), (bare, 0.85)] {
            chart.judge(format!("hit, {} / {}", ours.name, peer.name), ours.over(peer), times);
        }
    }
    let ratio = near.over(app);
    let is_level = ratio.median() >= NEAR_OF_OWNER;
    print_target("a near hit as cheap as an owner's", &format!("{ratio:.2} times its rate"), is_level);
    println!();

    compare_tails(contest, app, [nginx, varnish, groupcache], chart).await?;
    ensure!(origin.total_loads() == loads, "the origin was asked, so not every request was a hit");
    Ok(())
}

async fn compare_tails(contest: &Contest, ours: &Contender, peers: [&Contender; 3], chart: &mut Chart) -> Result<()> {
    contest.announce("The p99 of a hit at half of each peer's top rate, open loop");
    println!("  {:<12}{:<10}{:<28}peer's, µs", "peer", "a second", "peerfill's, µs");
    let mut ratios = Vec::new();
    for peer in peers {
        let rate = peer.per_second.median() / 2.0;
        let period = contest.period;
        let mut p99s = <[Samples; 2]>::default();
        for next in contest.order(2) {
            let load = [ours, peer][next].load.clone();
            let latencies = contest.generator.on_own_cpu(move || paced::run(&load, rate, period)).await?;
            p99s[next].push(latencies.quantile(0.99).as_secs_f64() * 1e6);
        }
        let [ours, theirs] = p99s;
        println!("  {:<12}{rate:<10.0}{ours:28}{theirs}", peer.name);
        ratios.push((format!("p99, {} / app API", peer.name), theirs.over(&ours)));
    }
    println!();
    ratios.into_iter().for_each(|(label, ratio)| chart.judge(label, ratio, 1.0));
    println!();
    Ok(())
}
