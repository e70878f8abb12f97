//! Garage, as a cluster of one node. It answers 200 to a put with `If-None-Match: *`, whatever exists.

use std::fs;

use anyhow::Result;

use super::server::{Files, KEY_ID, REGION, SECRET, Server, output_of, signed};
use crate::{Endpoint, Ports, Process, eventually};

pub(super) async fn start() -> Result<Server> {
    let mut ports = Ports::claim();
    let files = Files::new()?;
    let (s3, rpc) = (ports.take(), ports.take());
    // With no further sections, it opens no other port, looks for no peers and sends no traces.
    let settings = format!(
        "metadata_dir = 'meta'
        data_dir = 'data'
        db_engine = 'sqlite'
        replication_factor = 1
        rpc_secret = '{SECRET}'
        rpc_bind_addr = '{rpc}'
        rpc_public_addr = '{rpc}'
        [s3_api]
        s3_region = '{REGION}'
        api_bind_addr = '{s3}'"
    );
    fs::write(files.path("garage.toml"), settings)?;
    let mut process =
        Process::spawn(files.command("garage")?.args(["-c", "garage.toml", "server"]), &files.path("log"))?;
    let run = |words: &str| output_of(files.command("garage")?.args(["-c", "garage.toml"]).args(words.split(' ')));
    eventually("Garage has started", async || {
        assert!(process.is_running(), "Garage exited as it started: {}", process.log());
        run("status").is_ok()
    })
    .await;

    let node = run("node id --quiet")?;
    run(&format!("layout assign --zone here --capacity 1G {}", node.split('@').next().unwrap_or_default()))?;
    run("layout apply --version 1")?;
    run(&format!("key import --yes {KEY_ID} {SECRET}"))?;
    run("bucket create cache")?;
    run(&format!("bucket allow --read --write --key {KEY_ID} cache"))?;
    let endpoint = Endpoint::new(s3);
    eventually("Garage lists its bucket", async || signed(&endpoint, "GET", "/cache?list-type=2", "").is_ok()).await;
    Ok(Server { _process: process, _files: files, _ports: ports, endpoint })
}
