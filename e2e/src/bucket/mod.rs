//! A bucket on a real S3-protocol server, moto, which lives as long as its handle.

mod relay;
mod xml;

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use http::Method;
use tempfile::NamedTempFile;

pub use relay::{BucketRelay, Counts, Fault};
pub use xml::xml_texts;

use crate::{Call, Endpoint, Ports, Process, escape};

/// moto checks no signature, but keeps objects from a caller who gives none.
const SIGNED: &str =
    "AWS4-HMAC-SHA256 Credential=test/20260101/us-east-1/s3/aws4_request, SignedHeaders=host, Signature=0";

pub struct Bucket {
    _server: Process,
    _log: NamedTempFile,
    _ports: Ports,
    endpoint: Endpoint,
}

#[derive(Debug)]
pub struct Object {
    /// Without the prefix of [`Bucket::URL`].
    pub name: String,
    pub size: u64,
}

impl Bucket {
    /// The `objectStore.url` that leads here, for a node that has a relay's variables.
    pub const URL: &str = "s3://cache/ring";

    pub async fn start() -> Result<Self> {
        let package = Path::new(env!("CARGO_MANIFEST_DIR"));
        let python = package.join("../target/python/bin/python");
        ensure!(python.is_file(), "the S3 server is not installed; run `make python-tools`");
        let mut ports = Ports::claim();
        let log = NamedTempFile::new()?;
        let endpoint = Endpoint::new(ports.take());
        let mut command = Command::new(python);
        command.env_clear().arg(package.join("python/s3_server.py")).arg(endpoint.address().port().to_string());
        let mut server = Process::spawn(command.env("AWS_EC2_METADATA_DISABLED", "true"), log.path())?;
        server.wait_until_it_answers(&endpoint, "/").await;
        let made = endpoint.put("/cache", "").header("Authorization", SIGNED).send().await?;
        ensure!(made.status == 200, "making the bucket: {made:?}");
        Ok(Self { _server: server, _log: log, _ports: ports, endpoint })
    }

    /// A way in for nodes. Each has faults and counts of its own.
    pub async fn relay(&self) -> BucketRelay {
        BucketRelay::to(self.endpoint.clone()).await
    }

    /// A request that S3 would take as signed, to this server or a relay.
    pub fn call(endpoint: &Endpoint, method: Method, target: &str) -> Call {
        endpoint.call(method, target).header("Authorization", SIGNED)
    }

    /// It passes no relay, so it is not counted.
    pub async fn objects(&self) -> Vec<Object> {
        let mut objects: Vec<Object> = Vec::new();
        loop {
            let after = escape(format!("ring/{}", objects.last().map_or("", |last| &last.name)));
            let target = format!("/cache?list-type=2&prefix=ring%2F&start-after={after}");
            let page = Self::call(&self.endpoint, Method::GET, &target).await.text();
            let size = |text: &str| text.parse().expect("a size is a number");
            let listed = xml_texts(&page, "Key").zip(xml_texts(&page, "Size").map(size));
            objects.extend(listed.map(|(key, size)| Object { name: key["ring/".len()..].to_owned(), size }));
            if xml_texts(&page, "IsTruncated").next().expect("the reply is a listing") == "false" {
                return objects;
            }
        }
    }
}
