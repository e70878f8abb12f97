//! SeaweedFS: its master, volume server, filer and S3 gateway in one process.

use std::fs;

use anyhow::Result;
use serde_json::json;

use super::server::{Files, KEY_ID, SECRET, Server, signed};
use crate::{Endpoint, Ports, Process, eventually};

const FLAGS: &[&str] = &[
    // By default it listens on the machine's public address, and has a further port for Iceberg.
    "-ip=127.0.0.1",
    "-ip.bind=127.0.0.1",
    "-s3.port.iceberg=0",
    "-master.telemetry=false",
    // So that it waits for no election.
    "-master.peers=none",
    "-master.volumeSizeLimitMB=64",
    "-volume.max=32",
    "-volume.minFreeSpace=0",
    "-dir=.",
    "-filer.localSocket=filer.sock",
    "-s3",
    "-s3.config=s3.json",
    "-s3.iam=false",
    "-s3.localSocket=s3.sock",
];

pub(super) async fn start() -> Result<Server> {
    let mut ports = Ports::claim();
    let mut files = Files::new()?;
    let credentials = json!([{"accessKey": KEY_ID, "secretKey": SECRET}]);
    let identities = json!({"identities": [{"name": "test", "credentials": credentials, "actions": ["Admin"]}]});
    fs::write(files.path("s3.json"), identities.to_string())?;

    let mut command = files.command("weed")?;
    command.args(["-logtostderr", "server"]).args(FLAGS);
    let endpoint = Endpoint::new(ports.take());
    for part in ["master", "volume", "filer", "s3"] {
        let http = if part == "s3" { endpoint.address() } else { ports.take() }.port();
        let grpc = ports.take().port();
        command.args([format!("-{part}.port={http}"), format!("-{part}.port.grpc={grpc}")]);
        files.elsewhere.push(format!("/tmp/seaweedfs-{part}-grpc-{grpc}.sock").into());
    }
    let mut process = Process::spawn(&mut command, &files.path("log"))?;
    process.wait_until_it_answers(&endpoint, "/status").await;
    signed(&endpoint, "PUT", "/cache", "")?;
    // The first put makes a volume. The master then holds back every other until about 15 s after its start.
    for target in ["/cache/first", "/cache/second"] {
        eventually("SeaweedFS stores objects", async || signed(&endpoint, "PUT", target, "bytes").is_ok()).await;
    }
    Ok(Server { _process: process, _files: files, _ports: ports, endpoint })
}
