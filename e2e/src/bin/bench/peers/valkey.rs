//! Valkey with its append-only file, and otherwise as it comes.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use peerfill_e2e::{Process, eventually};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::tools;

/// Returns once it has read what `folder` holds.
pub(crate) async fn start(folder: &Path, address: SocketAddr, appendfsync: &str) -> Result<Process> {
    let mut command =
        Command::new(tools::find("valkey-server", "valkey-server").context("`make bench` gets it from conda-forge")?);
    command.args(["--bind", &address.ip().to_string(), "--port", &address.port().to_string(), "--save", ""]);
    command
        .args(["--appendonly", "yes", "--appendfsync", appendfsync, "--logfile", "/dev/stderr", "--dir"])
        .arg(folder);
    let mut process = Process::spawn(&mut command, &folder.join("valkey.log"))?;
    eventually("Valkey answers", async || {
        assert!(process.is_running(), "Valkey exited as it started: {}", process.log());
        ask(address, "PING").await.is_ok_and(|reply| reply.starts_with("+PONG"))
    })
    .await;
    Ok(process)
}

pub(crate) async fn ask(address: SocketAddr, command: &str) -> Result<String> {
    let mut stream = TcpStream::connect(address).await?;
    let mut reply = Vec::new();
    stream.write_all(format!("{command}\r\nQUIT\r\n").as_bytes()).await?;
    stream.read_to_end(&mut reply).await?;
    Ok(String::from_utf8_lossy(&reply).into_owned())
}

/// A child process rewrites the file, and its time counts once it has ended.
pub(crate) async fn wait_for_rewrite(address: SocketAddr) {
    let is_over =
        async || ask(address, "INFO persistence").await.is_ok_and(|info| info.contains("aof_rewrite_in_progress:0"));
    eventually("Valkey has rewritten its file", is_over).await;
}
