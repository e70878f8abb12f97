//! Reading a cluster's Secrets, and calling a peer port with what they hold. curl is a TLS other than the nodes' own.

use std::net::SocketAddr;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::tools::try_run;

const MEMBER_NAME: &str = "member.peerfill.invalid";

pub(crate) fn secret_file(namespace: &str, secret: &str, file: &str) -> String {
    let template = format!(r#"go-template={{{{index .data "{file}" | base64decode}}}}"#);
    try_run(&format!("kubectl -n {namespace} get secret/{secret} -o"), &[&template], "").unwrap()
}

pub(crate) fn keyring(namespace: &str, secret: &str) -> Value {
    serde_json::from_str(&secret_file(namespace, secret, "keyring.json")).unwrap()
}

/// Sets one of a keyring's dates to `seconds` from now, in place of waiting years for it.
pub(crate) fn bring_forward(namespace: &str, secret: &str, date: &str, seconds: u64) {
    let mut keyring = keyring(namespace, secret);
    let date = keyring.pointer_mut(date).unwrap_or_else(|| panic!("the keyring has no {date}"));
    *date = json!(std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + seconds);
    let patch = json!({"stringData": {"keyring.json": keyring.to_string()}}).to_string();
    try_run(&format!("kubectl -n {namespace} patch secret/{secret} --type merge --patch-file /dev/stdin"), &[], &patch)
        .unwrap();
}

/// The files of a member's or a client's Secret.
pub(crate) struct Certificate(TempDir);

impl Certificate {
    pub(crate) fn from_secret(namespace: &str, secret: &str) -> Self {
        let folder = TempDir::new().unwrap();
        for file in ["ca.crt", "tls.crt", "tls.key"] {
            std::fs::write(folder.path().join(file), secret_file(namespace, secret, file)).unwrap();
        }
        Self(folder)
    }

    fn path(&self, file: &str) -> String {
        self.0.path().join(file).to_str().unwrap().to_owned()
    }
}

pub(crate) struct PeerPort<'a> {
    pub address: SocketAddr,
    /// Whose CAs the member is checked against. None is plain HTTP.
    pub trusting: Option<&'a Certificate>,
    pub showing: Option<&'a Certificate>,
}

impl PeerPort<'_> {
    /// The status and the body, or why there was none.
    pub(crate) fn call(&self, method: &str, target: &str, body: &str) -> Result<(u16, String), String> {
        let scheme = if self.trusting.is_some() { "https" } else { "http" };
        let mut arguments = vec![format!("{scheme}://{MEMBER_NAME}{target}")];
        arguments.extend(self.trusting.into_iter().flat_map(|it| ["--cacert".to_owned(), it.path("ca.crt")]));
        arguments.extend(self.showing.into_iter().flat_map(|it| ["--cert".to_owned(), it.path("tls.crt")]));
        arguments.extend(self.showing.into_iter().flat_map(|it| ["--key".to_owned(), it.path("tls.key")]));
        if !body.is_empty() {
            arguments.extend(["--data-binary".to_owned(), body.to_owned()]);
        }
        let curl = format!("curl -sS --noproxy * -m 20 -X {method} --connect-to ::{} -w %{{http_code}}", self.address);
        let output = try_run(&curl, &arguments.iter().map(String::as_str).collect::<Vec<_>>(), "")?;
        let (body, status) = output.split_at(output.len() - 3);
        Ok((status.parse().unwrap(), body.to_owned()))
    }
}
