//! A bucket on a real S3-protocol server, which lives as long as its handle.

mod garage;
mod moto;
mod relay;
mod seaweedfs;
mod server;
mod xml;

use anyhow::Result;
use http::Method;
use tokio::task::spawn_blocking;

pub use relay::{BucketRelay, Counts, Fault};
use server::{Server, signed};
pub use xml::xml_texts;

use crate::{Call, Endpoint, escape};

pub struct Bucket(Server);

#[derive(Debug)]
pub struct Object {
    /// Without the prefix of [`Bucket::URL`].
    pub name: String,
    pub size: u64,
}

impl Bucket {
    /// The `objectStore.url` that leads here, for a node that has a relay's variables.
    pub const URL: &str = "s3://cache/ring";

    /// On moto.
    pub async fn start() -> Result<Self> {
        moto::start().await.map(Self)
    }

    pub async fn on_seaweedfs() -> Result<Self> {
        seaweedfs::start().await.map(Self)
    }

    pub async fn on_garage() -> Result<Self> {
        garage::start().await.map(Self)
    }

    /// A way in for nodes. Each has faults and counts of its own.
    pub async fn relay(&self) -> BucketRelay {
        BucketRelay::to(self.0.endpoint.clone()).await
    }

    /// A request that moto takes as signed, to that server or its relay.
    pub fn call(endpoint: &Endpoint, method: Method, target: &str) -> Call {
        endpoint.call(method, target).header("Authorization", moto::SIGNED)
    }

    /// It passes no relay, so it is not counted.
    pub async fn objects(&self) -> Vec<Object> {
        let mut objects: Vec<Object> = Vec::new();
        loop {
            let after = escape(format!("ring/{}", objects.last().map_or("", |last| &last.name)));
            let target = format!("/cache?list-type=2&prefix=ring%2F&start-after={after}");
            let endpoint = self.0.endpoint.clone();
            // The relay shares the test's thread, and moto answers nobody while it waits for the rest of a request.
            let page = spawn_blocking(move || signed(&endpoint, "GET", &target, "")).await.expect("it does not panic");
            let page = page.expect("the bucket can be listed");
            let size = |text: &str| text.parse().expect("a size is a number");
            let listed = xml_texts(&page, "Key").zip(xml_texts(&page, "Size").map(size));
            objects.extend(listed.map(|(key, size)| Object { name: key["ring/".len()..].to_owned(), size }));
            if xml_texts(&page, "IsTruncated").next().expect("the reply is a listing") == "false" {
                return objects;
            }
        }
    }
}
