//! What the S3 servers have in common: a process on loopback, its files, and the credentials that it takes.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::{Endpoint, Ports, Process};

/// In the form that Garage insists on.
pub(super) const KEY_ID: &str = "GK0123456789abcdef01234567";
pub(super) const SECRET: &str = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";
pub(super) const REGION: &str = "us-east-1";

/// It has an empty bucket named `cache`. The fields are dropped in this order.
pub(super) struct Server {
    pub _process: Process,
    pub _files: Files,
    pub _ports: Ports,
    pub endpoint: Endpoint,
}

pub(super) struct Files {
    pub folder: TempDir,
    /// Those that the server cannot be told to keep in the folder.
    pub elsewhere: Vec<PathBuf>,
}

impl Files {
    pub(super) fn new() -> Result<Self> {
        Ok(Self { folder: TempDir::new()?, elsewhere: Vec::new() })
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// One of the programs of `e2e/install-object-stores`, to be run in the folder.
    pub(super) fn command(&self, name: &str) -> Result<Command> {
        let program = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/object-stores/bin").join(name);
        ensure!(program.is_file(), "the S3 server `{name}` is not installed; run `e2e/install-object-stores`");
        let mut command = Command::new(program);
        command.env_clear().current_dir(self.folder.path());
        Ok(command)
    }
}

impl Drop for Files {
    fn drop(&mut self) {
        self.elsewhere.iter().for_each(|path| _ = fs::remove_file(path));
    }
}

/// Sends a request with a real signature, and returns the reply's body.
pub(super) fn signed(endpoint: &Endpoint, method: &str, target: &str, body: &str) -> Result<String> {
    let mut curl = Command::new("curl");
    curl.args(["--disable", "--silent", "--show-error", "--fail-with-body", "--noproxy", "*", "--max-time", "60"]);
    curl.args(["--aws-sigv4", &format!("aws:amz:{REGION}:s3"), "--user", &format!("{KEY_ID}:{SECRET}")]);
    curl.args(["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD", "--request", method]);
    if !body.is_empty() {
        curl.args(["--data-raw", body]);
    }
    output_of(curl.arg(format!("http://{}{target}", endpoint.address())))
}

pub(super) fn output_of(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("running {command:?}"))?;
    ensure!(output.status.success(), "{command:?} failed: {output:?}");
    Ok(String::from_utf8(output.stdout)?)
}
