//! Other people's clients, unchanged.

use std::io::{BufRead, BufReader};
use std::process::Command;

use super::restarts::ring_with_a_client;
use super::*;
use crate::programs::{PYTHON_TOOLS, finish, in_project, run, start};

const LIBMEMCACHED: &str = "install libmemcached-tools";
const PHP: &str = "install php-cli and php-memcached";

#[tokio::test]
async fn memccapable_passes_all_54() {
    let (ring, _) = memcached_ring_of(THREE, NO_ORIGIN).await;
    let port = ring["a"].memcached.port().to_string();
    let report =
        run(Command::new("memccapable").args(["-h", "127.0.0.1", "-p", &port, "-t", "30"]), LIBMEMCACHED).await;
    assert_eq!(report.matches("[pass]").count(), 54, "{report}");
}

#[tokio::test]
async fn libmemcached_copies_reads_touches_and_removes_in_both_protocols() {
    let (ring, _) = memcached_ring_of(THREE, NO_ORIGIN).await;
    let contents = "a line\r\nEND\r\n".repeat(10_000);
    let file = ring.write("page", &contents);
    for protocol in [None, Some("--binary")] {
        let tool = async |name: &str, member: &str, arguments: &[&str]| {
            let mut command = Command::new(name);
            command.arg(format!("--servers={}", ring[member].memcached)).args(protocol).args(arguments);
            run(command.current_dir(file.parent().unwrap()), LIBMEMCACHED).await
        };
        tool("memccp", "a", &["page"]).await;
        assert!(tool("memccat", "b", &["page"]).await.trim_end() == contents.trim_end());
        tool("memctouch", "c", &["--expire=500", "page"]).await;
        ring["a"].get("/cache/page").await.has_hit(&contents).has_ttl_near(500);
        assert!(tool("memcstat", "b", &[]).await.contains("curr_items: 1"));
        tool("memcrm", "c", &["page"]).await;
        ring["a"].get("/cache/page").await.has_error(404);
    }
}

#[tokio::test]
async fn pymemcache_works_through_every_member() {
    let (ring, _) = memcached_ring_of(THREE, NO_ORIGIN).await;
    let mut python = Command::new(in_project("target/python/bin/python"));
    python.arg(in_project("sidecar/tests/processes/memcached/with_pymemcache.py"));
    run(python.args(THREE.iter().map(|name| ring[name].memcached.to_string())), PYTHON_TOOLS).await;
    ring["a"].get("/cache/last").await.has_hit("done");
}

#[tokio::test]
async fn php_keeps_its_sessions_and_their_locks_through_a_rolling_restart() {
    let mut ring = ring_with_a_client().await;
    let visitor = |binary: &str| {
        let mut php = Command::new("php");
        php.arg(in_project("sidecar/tests/processes/memcached/sessions.php"));
        start(php.args([&ring["client"].memcached.to_string(), binary]), PHP)
    };
    let mut visitors = ["1", "1", "0"].map(visitor);
    for visitor in &mut visitors {
        // It prints a line after its first round, and nothing more until its input closes.
        BufReader::new(visitor.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    }
    for name in THREE {
        ring.restart_warm(name).await;
    }
    let mut rounds = 0;
    for visitor in visitors {
        rounds += finish(visitor, PHP).await.parse::<u64>().unwrap();
    }
    for session in 0..8 {
        ring["a"].get(&format!("/cache/memc.sess.key.user{session}")).await.has_hit(format!("visits|i:{rounds};"));
    }
}
