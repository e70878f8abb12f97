//! The verbs that call a node, and `check` and `completions`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, Output};

use peerfill_e2e::{Answer, Endpoint, Origin, released};
use serde_json::{Value, json};

use crate::programs::{Ongoing, outcome, peerfill, program, run, start, url};
use crate::support::*;

fn at(node: &Endpoint, arguments: &[&str]) -> Command {
    let mut command = peerfill();
    command.env("PEERFILL_URL", url(node)).args(arguments);
    command
}

async fn with_input(command: &mut Command, input: &[u8]) -> Output {
    outcome(start(command, "build it"), input).await
}

async fn printed(node: &Endpoint, arguments: &[&str]) -> String {
    run(&mut at(node, arguments), "build it").await
}

async fn parsed(node: &Endpoint, arguments: &[&str]) -> Value {
    serde_json::from_str(&run(at(node, arguments).arg("--json"), "build it").await).unwrap()
}

#[track_caller]
fn assert_failed(output: &Output, status: i32, words: &str) {
    let cause = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(status) && cause.contains(words), "{}: {cause}", output.status);
}

#[tokio::test]
async fn any_key_is_put_read_placed_and_deleted() {
    let (ring, _) = ring_of(THREE, "groups: [{name: carts}]").await;
    let a = &ring["a"].app;
    let b = &ring["b"].app;
    for key in ["plain", "..", "a/../b?c#d %41", "naïve\n"] {
        assert_eq!(printed(a, &["put", key, "-1", "--ttl", "10m", "--tag", "t", "--tag", "u"]).await, "");
        b.get(&path(&peerfill_e2e::escape(key))).await.has_hit("-1").has_ttl_near(600);
        assert_eq!(printed(b, &["get", key]).await, "-1");
        assert_eq!(parsed(b, &["get", key]).await["tags"], json!(["t", "u"]));
        assert_eq!(printed(b, &["owner", key]).await.trim_end(), ring["a"].owner_of(key).await);
        assert_failed(&with_input(&mut at(a, &["get", "--group", "carts", key]), b"").await, 3, "no value");
        printed(b, &["delete", key]).await;
        assert_failed(&with_input(&mut at(a, &["get", key]), b"").await, 3, "no value");
    }
    let key = OsStr::from_bytes(b"\xFF");
    let value = pattern(5 << 20);
    assert!(with_input(at(a, &["put", "--file", "-"]).arg(key), &value).await.status.success());
    assert!(with_input(at(b, &["get"]).arg(key), b"").await.stdout == value);
    assert_failed(&with_input(at(b, &["get", "--json"]).arg(key), b"").await, 1, "4 MiB");
    a.put("/cache/bytes", &b"\xFF"[..]).await.has_status(204);
    assert_eq!(parsed(a, &["get", "bytes"]).await["value_base64"], "/w==");
}

#[tokio::test]
async fn a_failure_says_its_cause_and_is_not_taken_for_a_miss() {
    let (mut ring, origin) = ring_of(&["a"], LOADING).await;
    origin.answer("broken", Answer::status(500));
    let nobody = Endpoint::new(ring.addresses("b").app);
    let a = &ring["a"];
    for (node, arguments, status, words) in [
        (&a.app, &["get", "broken"][..], 1, "(502)"),
        (&a.app, &["get", "-g", "none", "k"], 1, "no group"),
        (&a.admin, &["get", "k"], 1, "app API"),
        (&nobody, &["status"], 1, "no node answers"),
        (&a.app, &["put", "k", "--file", "/no/such"], 2, "cannot be read"),
        (&a.app, &["put", "k", "v", "--ttl", "soon"], 2, "30s"),
        (&a.app, &["status", "--url", "https://x/y"], 2, "the http:// URL"),
    ] {
        assert_failed(&with_input(&mut at(node, arguments), b"").await, status, words);
    }
    ring.freeze("a");
    assert_failed(
        &with_input(&mut at(&ring["a"], &["put", "k", "v", "--timeout", "200ms"]), b"").await,
        1,
        "sent nothing",
    );
}

#[tokio::test]
async fn at_a_node_of_the_last_release_a_wrong_port_is_not_taken_for_a_miss() {
    let last_release = released::programs().join("peerfill");
    let (mut ring, _origin) = ring_of(&[], NO_ORIGIN).await;
    ring.use_program(&last_release);
    ring.form(&["a"]).await;
    assert_failed(&with_input(&mut at(&ring["a"].app, &["get", "k"]), b"").await, 3, "no value");
    assert_failed(&with_input(&mut at(&ring["a"].admin, &["get", "k"]), b"").await, 1, "app API");
}

#[tokio::test]
async fn status_lists_every_member_and_finds_the_node_by_its_own_variable() {
    let (mut ring, _) = ring_of(THREE, NO_ORIGIN).await;
    ring.kill("c");
    wait_for_status(&ring["a"], "c", "down").await;
    let listen = format!("0.0.0.0:{}", ring["a"].address().port());
    let table = run(peerfill().env("PEERFILL_LISTEN", listen).arg("status"), "build it").await;
    let row = |name| {
        table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>()).find(|row| row.first() == Some(&name))
    };
    assert_eq!((row("b").unwrap()[3], row("c").unwrap()[2]), (env!("CARGO_PKG_VERSION"), "down"), "{table}");
    assert!(table.contains("is not settled") && table.contains("members up: 2 of 3"), "{table}");
    let nodes = parsed(&ring["b"], &["status"]).await["nodes"].take();
    assert_eq!(nodes.as_array().unwrap().iter().map(|node| node["share"].as_f64().unwrap()).sum::<f64>(), 1.0);
}

#[tokio::test]
async fn watch_prints_a_line_for_each_change_whatever_its_key_holds() {
    let (ring, _) = ring_of(THREE, NO_ORIGIN).await;
    let [text, script] =
        [&["watch", "user:*"][..], &["watch", "--json"]].map(|it| Ongoing::start(&mut at(&ring["a"], it)));
    text.line_with("watching").await;
    script.line_with("watching").await;
    ring["b"].put("/cache/other", "v").await.has_status(204);
    ring["b"].put("/cache/user:%0A%1B", "v").await.has_status(204);
    assert_eq!(text.line_with("set").await, r"set     user:\n\u{1b}");
    assert_eq!(script.line_with("other").await, r#"{"key":"other","type":"set"}"#);
    assert_eq!(text.lines().len(), 2);
}

#[tokio::test]
async fn warm_loads_each_key_of_a_list_once_however_that_was_saved() {
    let (ring, origin) = ring_of(THREE, LOADING).await;
    origin.answer("gone", Answer::status(404));
    let clean: String = (0..200).map(|number| format!("clé {number}\n")).chain(["\ngone".to_owned()]).collect();
    let file = ring.write("keys", &clean);
    let summary = printed(&ring["a"], &["warm", file.to_str().unwrap()]).await;
    assert_eq!(summary, "200 loaded, 0 already there, 1 with no value, 0 failed\n");
    let marked = format!("\u{feff}{}", clean.replace('\n', " \r\n"));
    for list in [marked.clone().into_bytes(), marked.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        let output = with_input(&mut at(&ring["b"], &["warm", "-", "--json"]), &list).await;
        let tally: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(tally, json!({"loaded": 0, "present": 200, "absent": 1, "failed": 0}));
    }
    ring["c"].get("/cache/cl%C3%A9%20199").await.has_hit(Origin::usual_value("clé 199"));

    let warm = || at(&ring["a"], &["warm", "-"]);
    assert_failed(&with_input(&mut warm(), format!("gone\n{}", "k".repeat(5000)).as_bytes()).await, 2, "line 2");
    origin.answer_each(|_| Answer::status(500));
    let loads = origin.total_loads();
    let broken = (0..5000).map(|number| format!("{number}\n")).collect::<String>();
    assert_failed(&with_input(&mut warm(), broken.as_bytes()).await, 1, "100 failures in a row");
    assert!(origin.total_loads() - loads < 120);
}

#[tokio::test]
async fn check_takes_files_as_people_save_them_or_names_the_cause() {
    let check = async |arguments: &[&str], file: &[u8]| with_input(peerfill().arg("check").args(arguments), file).await;
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let settings = check(&["-"], &utf16("\u{feff}memory: 64Mi\r\ngroups: [{name: carts, ttl: 30}]\r\n")).await;
    assert_eq!(settings.stdout, b"The settings are valid. Memory: 64Mi. Groups: carts, default.\n");
    let membership = "\u{feff}epoch: 7\r\nmembers: [{name: a, address: 'h:1'}]\r\n";
    assert_eq!(check(&["--members", "-", "--json"], &utf16(membership)).await.stdout, b"{\"valid\":true}\n");
    for (arguments, file, words) in [
        (&["-"][..], "memory: 64m", "did you mean 64Mi?"),
        (&["-"], "memory: 512MB", "did you mean 512Mi?"),
        (&["-"], "memroy: 1Gi", r#""memroy"; did you mean "memory"?"#),
        (&["-"], membership, "--members"),
        (&["--members", "-"], "{epoch: 1, members: [{name: a, adress: 'h:1'}]}", r#"did you mean "address"?"#),
    ] {
        assert_failed(&check(arguments, file.as_bytes()).await, 2, words);
    }
}

#[tokio::test]
async fn bash_completes_a_verb_and_a_flag() {
    let script = r#"source <("$0" completions bash)
        complete() { COMP_WORDS=("$@") COMP_CWORD=$(($# - 1)); _peerfill peerfill "${*: -1}" "${*: -2:1}"; echo "${COMPREPLY[@]}"; }
        complete peerfill wat; complete peerfill warm --conc"#;
    let mut bash = Command::new("bash");
    assert_eq!(run(bash.args(["-c", script]).arg(program()), "install bash").await, "watch\n--concurrency\n");
}

#[tokio::test]
async fn a_probe_passes_only_while_the_node_is_alive_or_ready() {
    let (mut ring, _) = ring_of(&["a"], NO_ORIGIN).await;
    let launch = ring.launch("b").switch("--await-listing");
    ring.start_as(launch).await;
    // As the operator writes it.
    let address = format!("[127.0.0.1]:{}", ring.addresses("b").admin.port());
    let probe = async |flags: &[&str]| {
        with_input(peerfill().env("PEERFILL_ADMIN_LISTEN", &address).arg("probe").args(flags), b"").await
    };
    assert!(probe(&[]).await.status.success());
    assert_failed(&probe(&["--ready"]).await, 1, "(503)");
    ring.change_to(&["a", "b"]).await;
    assert!(probe(&["--ready"]).await.status.success());
    ring.kill("b");
    assert_failed(&probe(&[]).await, 1, "no node answers");
}
