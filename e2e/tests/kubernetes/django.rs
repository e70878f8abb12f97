//! A real app that writes on its read path: Django's cache middleware, over a client's memcached port.

use std::net::SocketAddr;
use std::path::Path;

use peerfill_e2e::{Endpoint, Ports, Process};
use serde_json::json;

use crate::cache::{Cache, member};
use crate::callers::{Callers, Failure, longest_pause, succeed};
use crate::tools::python;
use crate::workload::AFTER_A_CRASH;

const MEMCACHED_PORT: u16 = 11211;
const VISITORS: u64 = 3;
/// For each visitor, who alone edits them.
const PAGES: u64 = 20;

async fn start_site(site: &Endpoint, memcached: SocketAddr, log: &Path) -> Process {
    let mut command = python("django_site.py");
    command.args([site.address().port().to_string(), memcached.to_string()]);
    let mut process = Process::spawn(&mut command, log).unwrap();
    process.wait_until_it_answers(site, "/pages/front").await;
    process
}

/// Views a page, edits it, and must then see the edit.
async fn visit(site: Endpoint, page: String) -> Result<(), Failure> {
    succeed("page", site.get(&page)).await?;
    let edited = succeed("invalidation", site.post(&page, "")).await?.json();
    let shown = succeed("page", site.get(&page)).await?.json();
    assert_eq!(shown["version"], edited["version"], "{page} is stale");
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_django_site_goes_on_when_a_member_is_killed() {
    let cache = Cache::prepare().await;
    let mut manifest = cache.manifest_for_faults(json!({}));
    manifest["spec"]["cache"]["groups"] = json!([{"name": "default"}]);
    cache.apply(&manifest).unwrap();
    cache.ready().await;
    let client = cache.client_with(&[format!("--memcached-listen=[$(POD_IP)]:{MEMCACHED_PORT}")]).await;
    let mut ports = Ports::claim();
    let site = Endpoint::new(ports.take());
    let log = tempfile::NamedTempFile::new().unwrap();
    let django = start_site(&site, SocketAddr::new(client.address().ip(), MEMCACHED_PORT), log.path()).await;
    assert_eq!(site.get("/pages/front").await.json()["renders"], 1, "the page did not come from the cache");

    let mut visitors = Callers::default();
    for visitor in 0..VISITORS {
        let site = site.clone();
        visitors.add(move |turn| visit(site.clone(), format!("/pages/{visitor}-{}", turn % PAGES)));
    }
    visitors.wait_for_turns(PAGES).await;
    cache.signal(&member(1), "KILL");
    cache.ready_after_restarts(1, 1).await;
    visitors.wait_for_turns(PAGES).await;
    let outcomes = visitors.stop().await;

    let visits: u64 = outcomes.iter().map(|outcome| outcome.turns).sum();
    let failed = |call| outcomes.iter().flat_map(|it| &it.failures).filter(|failure| failure.call == call).count();
    let pause = longest_pause(&outcomes);
    println!(
        "{visits} visits; {} pages gave a 500, and {} invalidations failed",
        failed("page"),
        failed("invalidation")
    );
    println!("timed: Django paused for {pause:.1?} when a member was killed; the target is at most {AFTER_A_CRASH} s");
    for outcome in &outcomes {
        assert!(outcome.failures.len() <= 1, "a visitor has only one write in flight: {outcome:#?}\n{}", django.log());
    }
}
