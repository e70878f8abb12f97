//! Certificates from openssl, made as the manual says.

use std::net::IpAddr;
use std::path::PathBuf;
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

    /// A folder for `--tls-dir`, whose certificate has this DNS name or IP address.
    pub fn issue(&self, name: &str) -> PathBuf {
        let folder = self.0.path().join(name);
        std::fs::create_dir(&folder).unwrap();
        std::fs::copy(self.certificate(), folder.join("ca.crt")).unwrap();
        let kind = if name.parse::<IpAddr>().is_ok() { "IP" } else { "DNS" };
        let extensions = format!(
            "-addext basicConstraints=CA:FALSE -addext extendedKeyUsage=serverAuth,clientAuth -addext subjectAltName={kind}:{name}"
        );
        self.openssl(&format!("req -x509 {KEY} -subj /CN=node -CA ca.crt -CAkey ca.key -keyout {name}/tls.key -out {name}/tls.crt {extensions}"));
        folder
    }
}
