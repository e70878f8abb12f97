//! Calls with curl and a certificate.

use std::path::Path;
use std::process::Command;

pub(crate) use peerfill_e2e::Authority;

/// The status of a call with the certificate in `folder`, if any. 0 when no HTTP was spoken.
pub(crate) async fn curl(folder: Option<&Path>, arguments: &[&str]) -> u16 {
    let mut command = Command::new("curl");
    command.args([
        "--silent",
        "--insecure",
        "--noproxy",
        "*",
        "--max-time",
        "30",
        "--output",
        "/dev/null",
        "--write-out",
        "%{http_code}",
    ]);
    if let Some(folder) = folder {
        command.arg("--cert").arg(folder.join("tls.crt")).arg("--key").arg(folder.join("tls.key"));
    }
    command.args(arguments);
    let output = tokio::task::spawn_blocking(move || command.output()).await.unwrap().expect("install curl");
    String::from_utf8(output.stdout).unwrap().parse().unwrap()
}
