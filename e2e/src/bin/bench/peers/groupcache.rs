//! groupcache, in the program that `e2e/groupcache` builds.

use std::process::Command;

use anyhow::{Result, ensure};
use peerfill_e2e::Origin;

use super::Peer;

const CAPACITY: usize = 1 << 30;

pub(crate) async fn member(origin: &Origin, threads: usize) -> Result<Peer> {
    start(origin, threads, CAPACITY).await
}

/// It keeps no hot copies, so every read makes the hop.
pub(crate) async fn client(origin: &Origin, threads: usize) -> Result<Peer> {
    start(origin, threads, 0).await
}

async fn start(origin: &Origin, threads: usize, capacity: usize) -> Result<Peer> {
    let program = std::env::current_exe()?.with_file_name("groupcache");
    ensure!(program.is_file(), "{} is missing; `make bench` builds it", program.display());
    let peer = Peer::spawn(|_, listen| {
        let mut command = Command::new(program);
        command.args(["-listen", &listen.to_string(), "-origin", &origin.url(), "-bytes", &capacity.to_string()]);
        // It collects garbage a quarter as often as by default.
        command.env("GOMAXPROCS", threads.to_string()).env("GOGC", "400");
        Ok(command)
    });
    Ok(peer?.once_it_answers("/health").await)
}

pub(crate) async fn tell_of_members<'a>(nodes: impl IntoIterator<Item = &'a Peer>, members: &[Peer]) -> Result<()> {
    let list: Vec<_> = members.iter().map(|member| format!("url=http://{}", member.address())).collect();
    for node in nodes {
        let reply = node.endpoint.put(&format!("/members?{}", list.join("&")), "").send().await?;
        ensure!(reply.status == 200, "groupcache refused its members: {reply:?}");
    }
    Ok(())
}

pub(crate) async fn hops(node: &Peer) -> Result<u64> {
    Ok(node.endpoint.get("/hops").send().await?.text().parse()?)
}
