//! Certificates from openssl, made as the manual says, and calls with curl.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

const KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";

pub struct Authority(TempDir);

impl Authority {
    pub fn new(name: &str) -> Self {
        let authority = Self(TempDir::new().unwrap());
        authority.openssl(&format!("req -x509 {KEY} -subj /CN={name} -keyout ca.key -out ca.crt"));
        authority
    }

    fn openssl(&self, arguments: &str) {
        let output =
            Command::new("openssl").args(arguments.split(' ')).current_dir(&self.0).output().expect("install openssl");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    pub fn certificate(&self) -> PathBuf {
        self.0.path().join("ca.crt")
    }

    /// A folder for `--tls-dir`, whose certificate has this DNS name.
    pub fn issue(&self, name: &str) -> PathBuf {
        let folder = self.0.path().join(name);
        std::fs::create_dir(&folder).unwrap();
        std::fs::copy(self.certificate(), folder.join("ca.crt")).unwrap();
        let extensions = format!(
            "-addext basicConstraints=CA:FALSE -addext extendedKeyUsage=serverAuth,clientAuth -addext subjectAltName=DNS:{name}"
        );
        self.openssl(&format!("req -x509 {KEY} -subj /CN=node -CA ca.crt -CAkey ca.key -keyout {name}/tls.key -out {name}/tls.crt {extensions}"));
        folder
    }
}

/// The status of a call with the certificate in `folder`, if any. 0 when no HTTP was spoken.
pub async fn curl(folder: Option<&Path>, arguments: &[&str]) -> u16 {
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
