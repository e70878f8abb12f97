//! A 1 KiB hit at another node, by the CPU time of both.

use std::path::Path;

use anyhow::Result;
use peerfill_e2e::Authority;

use crate::chart::Chart;
use crate::contest::{Contender, Contest, print_rates};
use crate::fleet::{Fleet, Shape};
use crate::hits::VALUE;
use crate::load::{Load, Protocol};
use crate::peers::bare;

const TIMES_GROUPCACHE: f64 = 4.0;

pub(crate) async fn run(peerfill: &Path, contest: &Contest, chart: &mut Chart) -> Result<()> {
    let shape = Shape::ring_of(1);
    let authority = Authority::new("bench");
    let bare = bare::start().await?;
    let fleets = [
        Fleet::of_peerfill(peerfill, shape, None).await?,
        Fleet::of_peerfill(peerfill, shape, Some(&authority)).await?,
        Fleet::of_groupcache(shape).await?,
    ];
    let mut contenders = [
        fleets[0].contender("peerfill")?,
        fleets[1].contender("peerfill with TLS")?,
        fleets[2].contender("groupcache")?,
        Contender::new(
            "bare, with no hop",
            Load::new(Protocol::Http, bare.address(), 1, VALUE.len()),
            [&bare.process],
        )?,
    ];
    contest.announce("A 1 KiB hit one hop away, with both nodes on one CPU");
    contest.hold(&mut contenders).await?;
    for (fleet, contender) in fleets.iter().zip(&contenders) {
        fleet.check(contender).await?;
    }
    print_rates(&contenders);
    let [plain, tls, groupcache, _] = &contenders;
    chart.judge("one hop / groupcache", plain.over(groupcache), TIMES_GROUPCACHE);
    chart.judge("one hop with TLS / groupcache without", tls.over(groupcache), TIMES_GROUPCACHE);
    println!();
    Ok(())
}
