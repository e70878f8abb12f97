//! Rings to test, and assertions on their replies.

use std::ops::{Deref, DerefMut, Range};

use bytes::Bytes;
use peerfill_e2e::{Call, Dataset, Endpoint, Node, Origin, PATIENCE, Reply, Report, Ring, eventually};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::programs::program;

pub(crate) const NO_ORIGIN: &str = "";
/// In any settings, `ORIGIN` stands for the test's own origin.
pub(crate) const LOADING: &str = "groups: [{origin: 'ORIGIN'}]\n";
/// As those two, for a test of a write's 503. It comes without the wait for a failover.
pub(crate) const NO_WAIT: &str = "groups: [{writeWait: 0s}]\n";
pub(crate) const LOADING_NO_WAIT: &str = "groups: [{origin: 'ORIGIN', writeWait: 0s}]\n";
pub(crate) const THREE: &[&str] = &["a", "b", "c"];

/// A test that fills the CPUs would starve another's heartbeats, so it takes every permit.
const PERMITS: u32 = 8;
static MACHINE: Semaphore = Semaphore::const_new(PERMITS as usize);

pub(crate) struct TestRing {
    ring: Ring,
    _permits: SemaphorePermit<'static>,
}

impl Deref for TestRing {
    type Target = Ring;

    fn deref(&self) -> &Ring {
        &self.ring
    }
}

impl DerefMut for TestRing {
    fn deref_mut(&mut self) -> &mut Ring {
        &mut self.ring
    }
}

/// A settled ring, and its origin. With no members, nothing is started.
pub(crate) async fn ring_of(members: &[&str], settings: &str) -> (TestRing, Origin) {
    ring_with_permits(1, members, settings).await
}

/// As [`ring_of`], while no other test runs.
pub(crate) async fn heavy_ring_of(members: &[&str], settings: &str) -> (TestRing, Origin) {
    ring_with_permits(PERMITS, members, settings).await
}

/// As [`ring_of`], for a long test of one node that is nearly idle. It keeps no heavy test waiting.
pub(crate) async fn idle_ring_of(members: &[&str], settings: &str) -> (TestRing, Origin) {
    ring_with_permits(0, members, settings).await
}

/// What [`ring_of`] takes, for a test whose ring is in another process.
pub(crate) async fn share_of_the_machine() -> SemaphorePermit<'static> {
    MACHINE.acquire().await.unwrap()
}

async fn ring_with_permits(permits: u32, members: &[&str], settings: &str) -> (TestRing, Origin) {
    let _permits = MACHINE.acquire_many(permits).await.unwrap();
    let origin = Origin::start(([127, 0, 0, 1], 0).into()).await.unwrap();
    let mut ring = Ring::new(program(), &settings.replace("ORIGIN", &origin.url()));
    if !members.is_empty() {
        ring.form(members).await;
    }
    (TestRing { ring, _permits }, origin)
}

/// No stretch of it is like another, so that a byte out of place shows.
pub(crate) fn pattern(length: usize) -> Bytes {
    let mut bytes: Vec<u8> = (0..length.div_ceil(4) as u32).flat_map(u32::to_le_bytes).collect();
    bytes.truncate(length);
    bytes.into()
}

/// A task that returns the call's reply.
pub(crate) fn in_background(call: Call) -> JoinHandle<Reply> {
    tokio::spawn(call.into_future())
}

pub(crate) fn path(key: &str) -> String {
    format!("/cache/{key}")
}

/// A key of `a` and a key of `b`: through `a`, one stays at home and one makes a hop.
pub(crate) async fn own_and_remote_keys(ring: &Ring) -> [String; 2] {
    let [local] = ring["a"].keys_of("a").await;
    let [remote] = ring["a"].keys_of("b").await;
    [local, remote]
}

/// The paths of `N` keys of the group that `member` owns.
pub(crate) async fn targets_of<const N: usize>(entry: &Endpoint, group: &str, member: &str) -> [String; N] {
    let mut targets = Vec::new();
    for number in 0..100 * N + 1000 {
        if entry.get(&format!("/groups/{group}/cluster/owner/key-{number}")).await.json()["owner"] == member {
            targets.push(format!("/groups/{group}/cache/key-{number}"));
        }
        if targets.len() == N {
            break;
        }
    }
    targets.try_into().unwrap_or_else(|targets| panic!("{member} owns only {targets:?}"))
}

/// All that comes until the other side closes.
pub(crate) async fn rest_of(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    timeout(PATIENCE, stream.read_to_end(&mut bytes)).await.expect("the connection closes").unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

/// Reads until what has come contains `wanted`.
pub(crate) async fn read_until(stream: &mut TcpStream, wanted: &str) -> String {
    let mut bytes = Vec::new();
    while !String::from_utf8_lossy(&bytes).contains(wanted) {
        let read = timeout(PATIENCE, stream.read_buf(&mut bytes)).await;
        assert!(
            matches!(read, Ok(Ok(1..))),
            "{read:?} before {wanted:?}, after {:.300}",
            String::from_utf8_lossy(&bytes)
        );
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// A GET that goes on in the background, once its load has reached the origin.
pub(crate) async fn begin_load(entry: &Endpoint, origin: &Origin, key: &str) -> JoinHandle<Reply> {
    let before = origin.loads(key);
    let caller = in_background(entry.get(&path(key)));
    eventually("the load has reached the origin", async || origin.loads(key) > before).await;
    caller
}

/// Rewrites the ring's settings file, and waits until these nodes have taken it.
pub(crate) async fn change_settings(ring: &Ring, names: &[&str], settings: &str) {
    ring.write("settings.yaml", settings);
    let digest = peerfill_crds::settings_digest(settings.as_bytes());
    for name in names {
        let is_taken = async || ring[name].peer.get("/_status").await.json()["settings"] == digest;
        eventually(&format!("{name} has taken the settings"), is_taken).await;
    }
}

pub(crate) async fn wait_for_status(observer: &Node, member: &str, status: &str) {
    let seen = async || observer.status_of(member).await.as_deref() == Some(status);
    eventually(&format!("{member} is seen as {status}"), seen).await;
}

/// Waits until each observer holds the member to be silent or down, and so sends it no write.
pub(crate) async fn wait_until_missed(ring: &Ring, observers: &[&str], member: &str) {
    for observer in observers {
        let is_missed = async || matches!(ring[observer].status_of(member).await.as_deref(), Some("silent" | "down"));
        eventually(&format!("{observer} misses {member}"), is_missed).await;
    }
}

pub(crate) async fn wait_for_metric(node: &Node, name: &str, value: u64) {
    eventually(&format!("{name} is {value}"), async || node.metric(name).await == value).await;
}

pub(crate) async fn stored_keys(entry: &Endpoint) -> u64 {
    entry.get("/stats").await.json()["keys"].as_u64().unwrap()
}

/// How many of `keys` are stored. It loads none.
pub(crate) async fn count_present(entry: &Endpoint, keys: impl IntoIterator<Item = impl AsRef<str>>) -> usize {
    let mut present = 0;
    for key in keys {
        present += usize::from(entry.head(&path(key.as_ref())).await.status == 200);
    }
    present
}

/// Loads `keys` keys into the ring, each once.
pub(crate) async fn warm(entries: &[Endpoint], origin: &Origin, keys: usize, value_size: usize) -> Dataset {
    let dataset = Dataset::new(origin, keys, value_size);
    assert_clean(&dataset.read_all(entries).await);
    assert_eq!(origin.total_loads(), keys as u64);
    dataset
}

/// Every key of a warmed `dataset` reads fresh, and none was ever loaded twice.
pub(crate) async fn assert_still_warm(entries: &[Endpoint], origin: &Origin, dataset: &Dataset) {
    assert_clean(&dataset.read_all(entries).await);
    assert_eq!(origin.total_loads() - dataset.key_count() as u64, 0, "loads since the ring was warmed");
}

/// Writes `{prefix}-{n}` for each `n`, pipelined, since filling a cache one round trip at a time is slow.
pub(crate) async fn flood(entry: &Endpoint, prefix: &str, numbers: Range<usize>, value_size: usize) {
    let mut stream = entry.open("").await.unwrap();
    let (mut reader, writer) = stream.split();
    let mut writer = tokio::io::BufWriter::with_capacity(64 << 10, writer);
    let value = vec![b'v'; value_size];
    let send = async {
        for n in numbers.clone() {
            let head = format!("PUT /cache/{prefix}-{n} HTTP/1.1\r\nHost: x\r\nContent-Length: {value_size}\r\n\r\n");
            writer.write_all(head.as_bytes()).await?;
            writer.write_all(&value).await?;
        }
        writer.write_all(b"GET /health HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n").await?;
        writer.flush().await
    };
    let mut replies = String::new();
    let (sent, read) = tokio::join!(send, reader.read_to_string(&mut replies));
    let refusal = replies.split("HTTP/1.1 ").skip(1).find(|reply| !reply.starts_with("204"));
    assert_eq!(replies.matches("HTTP/1.1 204").count(), numbers.len(), "{sent:?} {read:?} {refusal:?}");
}

/// Runs `callers` copies of `call` over and over at two clients, while every member is restarted in turn.
pub(crate) async fn through_a_rolling_restart<T, F>(
    ring: &mut Ring,
    callers: usize,
    call: impl Fn(Endpoint) -> F,
) -> Vec<T>
where
    F: Future<Output = T>,
{
    ring.start("x").await;
    ring.start("y").await;
    ring.settle().await;
    let entries = ring.entries(&["x", "y"]);
    let is_over = std::cell::Cell::new(false);
    let keep_calling = async |number: usize| {
        let mut results = Vec::new();
        while !is_over.get() {
            results.push(call(entries[number % 2].clone()).await);
        }
        results
    };
    let restart = async {
        for name in THREE {
            ring.restart_warm(name).await;
        }
        is_over.set(true);
    };
    let (results, ()) = tokio::join!(futures_util::future::join_all((0..callers).map(keep_calling)), restart);
    results.into_iter().flatten().collect()
}

#[track_caller]
pub(crate) fn assert_clean(report: &Report) {
    assert!(report.is_clean(), "{report:#?}");
}

pub(crate) trait Expect: Sized {
    fn has_status(self, status: u16) -> Self;
    fn has_header(self, name: &str, value: &str) -> Self;
    fn has_value(self, value: impl AsRef<[u8]>) -> Self;
    /// An error with this status, and in JSON a cause and a code that the manual has for that status.
    fn has_error(self, status: u16) -> Self;
    fn has_code(self, code: &str) -> Self;
    /// `X-TTL` is `seconds`, less what a slow test may have used up.
    fn has_ttl_near(self, seconds: u64) -> Self;

    #[track_caller]
    fn has_hit(self, value: impl AsRef<[u8]>) -> Self {
        self.has_value(value).has_header("X-Cache", "HIT")
    }

    #[track_caller]
    fn has_stale(self, value: impl AsRef<[u8]>) -> Self {
        self.has_value(value).has_header("X-Cache", "STALE")
    }

    #[track_caller]
    fn has_miss(self, value: impl AsRef<[u8]>) -> Self {
        self.has_value(value).has_header("X-Cache", "MISS")
    }
}

impl Expect for Reply {
    #[track_caller]
    fn has_status(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{self:?}");
        self
    }

    #[track_caller]
    fn has_header(self, name: &str, value: &str) -> Self {
        assert_eq!(self.header(name), Some(value), "{name} of {self:?}");
        self
    }

    #[track_caller]
    fn has_value(self, value: impl AsRef<[u8]>) -> Self {
        let value = value.as_ref();
        assert!(self.body == value, "expected {:.80}, got {self:?}", String::from_utf8_lossy(value));
        self.has_status(200)
    }

    #[track_caller]
    fn has_error(self, status: u16) -> Self {
        let reply = self.has_status(status);
        assert!(reply.json()["error"].as_str().is_some_and(|cause| !cause.is_empty()), "{reply:?}");
        let row = format!("| `{}` | {status} |", reply.json()["code"].as_str().unwrap_or_default());
        assert!(
            include_str!("../../../docs/reference/api.md").contains(&row),
            "docs/reference/api.md lacks the code of {reply:?}"
        );
        assert!(status != 503 || reply.header("Retry-After").is_some(), "{reply:?}");
        reply
    }

    #[track_caller]
    fn has_code(self, code: &str) -> Self {
        assert_eq!(self.json()["code"], code, "{self:?}");
        let status = self.status;
        self.has_error(status)
    }

    #[track_caller]
    fn has_ttl_near(self, seconds: u64) -> Self {
        let left = self.header("X-TTL").and_then(|left| left.parse().ok());
        assert!(left.is_some_and(|left| (seconds - 30..=seconds).contains(&left)), "expected {seconds} s: {self:?}");
        self
    }
}
