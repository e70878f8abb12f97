//! memcached with one worker thread, and room for all that it is given.

use std::process::Command;

use anyhow::{Context, Result};
use peerfill_e2e::eventually;
use tokio::io::AsyncReadExt;

use super::Peer;
use crate::tools;

pub(crate) async fn start() -> Result<Peer> {
    let mut peer = Peer::spawn(|_, address| {
        let mut command = Command::new(tools::find("memcached", "memcached")?);
        command.args(["-l", &address.ip().to_string(), "-p", &address.port().to_string()]);
        // The user counts only for root, whom it refuses.
        command.args(["-t", "1", "-m", "1024", "-u", "nobody"]);
        Ok(command)
    })?;
    eventually("memcached answers", async || {
        assert!(peer.process.is_running(), "memcached exited as it started: {}", peer.process.log());
        items(&peer).await.is_ok()
    })
    .await;
    Ok(peer)
}

pub(crate) async fn items(peer: &Peer) -> Result<usize> {
    let mut stats = String::new();
    peer.endpoint.open("stats\r\nquit\r\n").await?.read_to_string(&mut stats).await?;
    let count = stats.lines().find_map(|line| line.strip_prefix("STAT curr_items ")?.parse().ok());
    count.with_context(|| format!("memcached reported no count of items: {stats}"))
}
