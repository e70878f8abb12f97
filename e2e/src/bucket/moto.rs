//! moto, an emulator of S3 that checks no signatures.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use super::server::{Files, Server};
use crate::{Endpoint, Ports, Process};

/// moto keeps objects from a caller who gives no signature.
pub(super) const SIGNED: &str =
    "AWS4-HMAC-SHA256 Credential=test/20260101/us-east-1/s3/aws4_request, SignedHeaders=host, Signature=0";

pub(super) async fn start() -> Result<Server> {
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    let python = package.join("../target/python/bin/python");
    ensure!(python.is_file(), "the S3 server is not installed; run `make python-tools`");
    let mut ports = Ports::claim();
    let files = Files::new()?;
    let endpoint = Endpoint::new(ports.take());
    let mut command = Command::new(python);
    command.env_clear().arg(package.join("python/s3_server.py")).arg(endpoint.address().port().to_string());
    let mut process = Process::spawn(command.env("AWS_EC2_METADATA_DISABLED", "true"), &files.path("log"))?;
    process.wait_until_it_answers(&endpoint, "/").await;
    let made = endpoint.put("/cache", "").header("Authorization", SIGNED).send().await?;
    ensure!(made.status == 200, "making the bucket: {made:?}");
    Ok(Server { _process: process, _files: files, _ports: ports, endpoint })
}
