//! The programs that the benchmarks need.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// Looks on the PATH, and where Debian keeps servers.
pub(crate) fn find(program: &str, package: &str) -> Result<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    (env::split_paths(&path).chain(["/usr/sbin".into()]).map(|folder| folder.join(program)))
        .find(|candidate| candidate.is_file())
        .with_context(|| format!("{program} is missing; install it, for example with `apt-get install {package}`"))
}

pub(crate) fn output_of(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}
