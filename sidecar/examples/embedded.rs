//! A node inside a program, with a closure as its loader, a tier of the program's own, and a hook.
//!
//! Run it with `cargo run -p peerfill --example embedded`.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime};

use peerfill::{BoxError, Bytes, Cache, Tier, Value};
use tokio::sync::Mutex;

/// Stands for storage that outlives the node, such as a table in a database.
#[derive(Clone, Default)]
struct Blobs(Arc<Mutex<BTreeMap<String, (Bytes, SystemTime)>>>);

impl Tier for Blobs {
    async fn get(&self, name: &str, range: Option<Range<u64>>) -> Result<Option<Bytes>, BoxError> {
        let Range { start, end } = range.unwrap_or(0..u64::MAX);
        Ok(self.0.lock().await.get(name).map(|(bytes, _)| {
            let within = |offset: u64| offset.min(bytes.len() as u64) as usize;
            bytes.slice(within(start)..within(end))
        }))
    }

    async fn create(&self, name: &str, bytes: Bytes) -> Result<bool, BoxError> {
        let mut blobs = self.0.lock().await;
        let is_free = !blobs.contains_key(name);
        blobs.entry(name.to_owned()).or_insert((bytes, SystemTime::now()));
        Ok(is_free)
    }

    async fn list(&self, prefix: &str) -> Result<Vec<(String, SystemTime)>, BoxError> {
        let blobs = self.0.lock().await;
        Ok(blobs
            .iter()
            .filter(|(name, _)| name.starts_with(prefix))
            .map(|(name, (_, at))| (name.clone(), *at))
            .collect())
    }

    async fn delete(&self, name: &str) -> Result<(), BoxError> {
        self.0.lock().await.remove(name);
        Ok(())
    }
}

async fn start(storage: Blobs, loads: Arc<AtomicUsize>) -> Result<Cache, peerfill::Error> {
    Cache::builder()
        .settings("memory: 64Mi")
        .loader("products", move |key| {
            loads.fetch_add(1, SeqCst);
            async move {
                let row = format!("product {}", str::from_utf8(&key)?);
                Ok(Some(Value::new(row).ttl(Duration::from_secs(300)).tag("catalog")))
            }
        })
        .tier(storage)
        .hook(|event| println!("{:?} {}/{}", event.kind, event.group, event.key.escape_ascii()))
        .start()
        .await
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let storage = Blobs::default();
    let loads = Arc::new(AtomicUsize::new(0));

    let cache = start(storage.clone(), loads.clone()).await?;
    let products = cache.group("products")?;
    let (first, second) = tokio::join!(products.get("42"), products.get("42"));
    assert_eq!(first?, Some("product 42".into()));
    assert_eq!(second?, Some("product 42".into()));
    assert_eq!(loads.load(SeqCst), 1, "callers share a load");
    cache.stop().await;

    let cache = start(storage, loads.clone()).await?;
    let products = cache.group("products")?;
    assert_eq!(products.get("42").await?, Some("product 42".into()));
    assert_eq!(loads.load(SeqCst), 1, "the tier outlives the node");
    products.purge("catalog").await?;
    products.get("42").await?;
    assert_eq!(loads.load(SeqCst), 2, "a purge reaches the tier");
    cache.stop().await;
    Ok(())
}

#[test]
fn it_runs() {
    main().unwrap();
}
