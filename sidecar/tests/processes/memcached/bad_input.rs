//! A bad request gets one error, and no part of it is taken for a command.

use super::*;

#[tokio::test]
async fn a_bad_line_gets_one_error_and_its_value_is_not_run() {
    let (ring, _) = memcached_ring_of(&["a"], "maxValueSize: 1Ki").await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    let long = "k".repeat(1025);
    caller.expect(&format!("set {} 0 0 1|x|", &long[1..]), "STORED|").await;
    for (request, error) in [
        ("|", "ERROR"),
        ("GET k|", "ERROR"),
        ("get|", "ERROR"),
        ("stats cachedump 1 1|", "ERROR"),
        ("set two words 0 0 9|flush_all|", "ERROR"),
        ("set k 4294967296 0 9|flush_all|", "CLIENT_ERROR bad command line format; the flags*"),
        ("set k 0 soon 9|flush_all|", "CLIENT_ERROR invalid exptime*"),
        ("set k 0 0 -1|", "CLIENT_ERROR bad command line format; send the value's length*"),
        ("set k 0 0 1|xflush_all|", "CLIENT_ERROR bad data chunk*"),
        ("cas k 0 0 9 x|flush_all|", "CLIENT_ERROR bad command line format; send the CAS*"),
        (&format!("set {long} 0 0 9|flush_all|"), "CLIENT_ERROR the key is 1025 bytes*"),
        (&format!("get {long}|"), "CLIENT_ERROR the key is 1025 bytes*"),
        (&format!("get {} k|", long.repeat(100)), "CLIENT_ERROR a key is over*"),
        (&format!("set k 0 0 110000|{}|", "flush_all|".repeat(10_000)), "SERVER_ERROR object too large for cache*"),
        ("incr k -1|", "CLIENT_ERROR invalid numeric delta*"),
        ("gat soon k|", "CLIENT_ERROR invalid exptime*"),
        ("flush_all soon|", "CLIENT_ERROR invalid exptime*"),
        ("ms k 9 !|flush_all|", "CLIENT_ERROR invalid flag; ms takes*"),
        ("ms k 9 MX|flush_all|", "CLIENT_ERROR invalid mode*"),
        ("mg k v v|", "CLIENT_ERROR duplicate flag*"),
        ("mg k b|", "CLIENT_ERROR error decoding key*"),
        (&format!("mg k O{}|", "o".repeat(33)), "CLIENT_ERROR opaque token too long*"),
    ] {
        caller.expect(request, &format!("{error}|")).await;
        assert_eq!(stored_keys(&ring["a"]).await, 1, "{request:.80}");
    }
}

#[tokio::test]
async fn what_cannot_be_framed_ends_the_connection_and_changes_nothing() {
    let (ring, _) = memcached_ring_of(&["a"], NO_ORIGIN).await;
    for (request, cause) in [
        ("POST / HTTP/1.1|Host: localhost||set k 0 0 1|x|", "send HTTP to the app API"),
        (&format!("set {} 0 0 1|x|set k 0 0 1|x|", "k".repeat(5000)), "over 4,096 bytes"),
        ("set k 0 0 10|half", ""),
        ("set k 0 0 100000|half", ""),
        ("quit|set k 0 0 1|x|", ""),
    ] {
        let mut caller = Caller::to(ring["a"].memcached).await;
        caller.send(request).await;
        caller.0.shutdown().await.unwrap();
        let answer = caller.until_closed().await;
        assert!(answer.contains(cause) && answer.matches('|').count() == usize::from(!cause.is_empty()), "{answer}");
    }
    assert_eq!(stored_keys(&ring["a"]).await, 0);
}

#[tokio::test]
async fn a_set_that_is_too_large_drops_the_older_value_and_an_append_leaves_it() {
    let (ring, _) = memcached_ring_of(&["a", "b"], "maxValueSize: 8Ki").await;
    let mut caller = Caller::to(ring["a"].memcached).await;
    let full = pattern(8192);
    for key in own_and_remote_keys(&ring).await {
        assert_eq!(caller.set(&key, &full[..8191]).await, "STORED|");
        caller
            .expect(&format!("append {key} 0 0 1|\0|append {key} 0 0 1|x|"), "STORED|SERVER_ERROR object too large*|")
            .await;
        caller.expect_value(&key, &full).await;
        assert!(caller.set(&key, &pattern(8193)).await.contains("maxValueSize"));
        caller.expect(&format!("get {key}|"), "END|").await;
    }
}
