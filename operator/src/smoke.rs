//! What `helm test` runs beside an injected client. A write that is read back has passed through every part.

use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use http::{Method, Request};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tokio::time::{Instant, sleep, timeout};

const VALUE: &str = "written by the smoke test";
/// The ring starts together with this test, and may have an image to pull.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(180);
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn smoke_test(url: &str) -> anyhow::Result<()> {
    let started = Instant::now();
    while let Err(error) = write_and_read(url).await {
        if started.elapsed() > STARTUP_TIMEOUT {
            return Err(error.context("the cache did not accept a write; see `kubectl describe cacheclusters`"));
        }
        sleep(Duration::from_millis(500)).await;
    }
    tracing::info!("a value was written to the ring, and read back");
    Ok(())
}

async fn write_and_read(url: &str) -> anyhow::Result<()> {
    call(Method::PUT, url, VALUE).await?;
    let value = call(Method::GET, url, "").await?;
    ensure!(value == VALUE, "the cache returned {value:?}, which is not the value that was written");
    Ok(())
}

async fn call(method: Method, url: &str, body: &'static str) -> anyhow::Result<Bytes> {
    let request = Request::builder().method(&method).uri(format!("{url}/cache/smoke-test"));
    let exchange = async {
        let client = Client::builder(TokioExecutor::new()).build_http();
        let (head, body) = client.request(request.body(Full::<Bytes>::from(body))?).await?.into_parts();
        let body = Limited::new(body, 4096).collect().await.map_err(anyhow::Error::from_boxed)?.to_bytes();
        ensure!(head.status.is_success(), "{method} got {}: {body:?}", head.status);
        Ok(body)
    };
    timeout(CALL_TIMEOUT, exchange).await.context("the cache did not answer")?
}
