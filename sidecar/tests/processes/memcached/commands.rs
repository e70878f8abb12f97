//! The text and meta commands, for a key at the node and for one a hop away.

use std::time::{Duration, SystemTime};

use peerfill_e2e::eventually;

use super::*;

/// In the script, `K` stands for the key.
async fn play(script: &[(&str, &str)]) {
    let (ring, _) = memcached_ring_of(THREE, NO_ORIGIN).await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    for key in own_and_remote_keys(&ring).await {
        for (requests, expected) in script {
            caller.expect(&requests.replace('K', &key), &expected.replace('K', &key)).await;
        }
    }
}

#[tokio::test]
async fn storage_commands_heed_what_is_there_and_keep_the_flags() {
    play(&[
        ("replace K 0 0 1|x|append K 0 0 1|x|cas K 0 0 1 1|x|", "NOT_STORED|NOT_STORED|NOT_FOUND|"),
        ("add K 4294967295 0 1|b|add K 0 0 1|x|cas K 0 0 1 0|x|", "STORED|NOT_STORED|EXISTS|"),
        ("append K 1 -1 1|c|prepend K 2 -1 1|a|get K|", "STORED|STORED|VALUE K 4294967295 3|abc|END|"),
        ("replace K 7 0 0||get none K K|", "STORED|VALUE K 7 0||VALUE K 7 0||END|"),
        ("set K 0 0 7|a|END|", "CLIENT_ERROR bad data chunk*|"),
        ("set K 0 0 6 noreply|a|END|get K|", "VALUE K 0 6|a|END|END|"),
        ("delete K|delete K 0|delete K noreply|get K|", "DELETED|NOT_FOUND|END|"),
    ])
    .await;
}

#[tokio::test]
async fn counters_wrap_upwards_and_stop_at_zero() {
    play(&[
        ("incr K 1|ma K|", "NOT_FOUND|NF|"),
        ("set K 5 100 2|10|incr K 5|decr K 100|mg K v f|", "STORED|15|0|VA 1 f5|0|"),
        ("incr K 18446744073709551615|incr K 2|", "18446744073709551615|1|"),
        ("set K 0 0 2|-1|incr K 1|incr K 1 noreply|", "STORED|CLIENT_ERROR cannot increment*|"),
        ("md K q|ma K N0 J5 v t|ma K q|ma K MD D2 v T50 t k|", "VA 1 t-1|5|VA 1 t50 kK|4|"),
        ("ma K C1 Ox|mg K v|", "EX Ox|VA 1|4|"),
    ])
    .await;
}

#[tokio::test]
async fn meta_commands_tell_what_their_flags_ask_for() {
    play(&[
        ("mg K v|mg K v q|mg K s k Oab|md K q|", "EN|EN kK Oab|NF|"),
        ("ms K 1 MR|x|ms K 1 MA|x|ms K 1 C1 q|x|", "NS|NS|NF|"),
        ("ms K 1 MA N0 F7 k|b|ms K 1 ME|x|ms K 1 MP s|a|", "HD kK|NS|HD s2|"),
        ("mg K Oo t f v s h l u Pproxy|mg K T60 t|", "VA 2 Oo t-1 f7 s2|ab|HD t60|"),
        ("ms K 1 C1|x|md K C1|md K|", "EX|EX|HD|"),
        ("ms YSBiCg== 1 b q|x|mg YSBiCg== b k v|", "VA 1 kYSBiCg== b|x|"),
    ])
    .await;
}

#[tokio::test]
async fn one_caller_wins_the_right_to_recache() {
    play(&[
        ("mg K N30 v t|mg K N30 v|mg K|", "VA 0 t30 W||VA 0 Z||HD Z|"),
        ("ms K 1 T100|x|mg K R50|mg K R200|mg K R200|", "HD|HD|HD W|HD Z|"),
        ("md K I|get K|mg K v|mg K v|", "HD|VALUE K 0 1|x|END|VA 1 X W|x|VA 1 Z X|x|"),
        ("ms K 1|y|mg K v|ms K 1 I C1|z|mg K v|", "HD|VA 1|y|HD|VA 1 X W|z|"),
    ])
    .await;
}

#[tokio::test]
async fn an_expiry_is_never_seconds_a_unix_time_or_already_past() {
    let (ring, _) = memcached_ring_of(THREE, "groups: [{ttl: 10m}]").await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    let in_an_hour = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + 3600;
    for key in own_and_remote_keys(&ring).await {
        for (request, seconds) in [
            ("set K 0 0 1|1|", -1),
            ("set K 0 2592000 1|1|", 2_592_000),
            (&format!("replace K 0 {in_an_hour} 1|1|"), 3600),
            ("append K 0 5 1|1|incr K 1|", 3600),
            ("touch K 100|", 100),
            ("gat 0 K|", -1),
            ("ms K 1|1|", 600),
        ] {
            caller.ask(&request.replace('K', &key)).await;
            let left = caller.number(&key, 't').await;
            assert!(left == seconds || left > 0 && (seconds - 30..seconds).contains(&left), "{request}: {left}");
        }
        for (request, answer) in [
            ("set K 0 -1 1|x|", "STORED|"),
            ("replace K 0 2592001 1|x|", "STORED|"),
            ("touch K -1|", "TOUCHED|"),
            ("gat -1 K|", "VALUE K 0 1|1|END|"),
        ] {
            let requests = format!("set K 0 0 1 noreply|1|{request}get K|").replace('K', &key);
            caller.expect(&requests, &format!("{answer}END|").replace('K', &key)).await;
        }
    }
    caller.expect("set brief 0 1 1|x|", "STORED|").await;
    eventually("it has expired", async || caller.ask("get brief|").await == "END|").await;
}

#[tokio::test]
async fn flush_all_empties_the_ring_now_or_after_its_delay_and_a_later_one_calls_that_off() {
    let (ring, _) = memcached_ring_of(THREE, NO_ORIGIN).await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    let [local, remote] = own_and_remote_keys(&ring).await;
    let fill = format!("set {local} 0 0 1 noreply|x|set {remote} 0 0 1 noreply|x|");
    caller.expect(&format!("{fill}flush_all|get {local} {remote}|"), "OK|END|").await;

    caller.expect(&format!("{fill}flush_all 1 noreply|flush_all 1000|"), "OK|").await;
    tokio::time::sleep(Duration::from_millis(1500)).await;
    assert_eq!(stored_keys(&ring["c"]).await, 2);
    caller.expect("flush_all 1|", "OK|").await;
    eventually("the ring is empty", async || stored_keys(&ring["c"]).await == 0).await;
}

#[tokio::test]
async fn stats_and_metrics_count_what_was_asked() {
    let (ring, _) = memcached_ring_of(THREE, NO_ORIGIN).await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    let [local, remote] = own_and_remote_keys(&ring).await;
    caller
        .ask(&format!("set {local} 0 0 1|x|set {remote} 0 0 1|x|get {local} {remote} none|add {remote} 0 0 1|x|what|"))
        .await;
    let stats = caller.ask("stats|").await;
    for stat in ["cmd_get 3", "get_hits 2", "get_misses 1", "cmd_set 3", "curr_items 2", "curr_connections 1"] {
        assert!(stats.contains(&format!("|STAT {stat}|")) && stats.ends_with("|END|"), "{stat} in {stats}");
    }
    let metrics = ring["a"].get("/metrics").await.text();
    for labels in [r#"command="store",result="conflict""#, r#"command="other",result="error""#] {
        assert!(metrics.contains(&format!("peerfill_memcached_requests_total{{{labels}}} 1\n")), "{metrics}");
    }
    drop(caller);
    eventually("none is open", async || ring["a"].metric("memcached_open_connections").await == 0).await;
}

/// The names are those without which Prometheus's memcached_exporter says that a server is down, or collectd's
/// memcached plugin leaves a graph empty.
#[tokio::test]
async fn stats_has_what_monitoring_tools_read() {
    let (ring, _) = memcached_ring_of(THREE, "memory: 64Mi\ncopies: 2").await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    caller.ask("set n 0 0 1|5|incr n 1|incr n 1|decr n 1|decr none 1|cas n 0 0 1 1|x|cas none 0 0 1 1|x|").await;
    let stats = caller.ask("stats|stats settings|").await;
    let stat = |name: &str| {
        let value = stats.split('|').find_map(|line| line.strip_prefix(&format!("STAT {name} "))?.parse::<f64>().ok());
        value.unwrap_or_else(|| panic!("no number for {name} in {stats}"))
    };
    let counts = ["incr_hits", "incr_misses", "decr_hits", "decr_misses", "cas_hits", "cas_misses", "cas_badval"];
    assert_eq!(counts.map(stat), [2.0, 0.0, 1.0, 1.0, 0.0, 1.0, 1.0]);
    assert_eq!(["limit_maxbytes", "maxbytes"].map(stat), [f64::from(96 << 20); 2]);
    assert!(["bytes_read", "bytes_written", "total_items", "maxconns"].map(stat).iter().all(|number| *number > 0.0));
    assert!(stat("rusage_user") + stat("rusage_system") > 0.0 && stat("listen_disabled_num") == 0.0);
}
