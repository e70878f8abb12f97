//! The main job: apply a `CacheCluster`, and get a ring that loads each key once.

use std::collections::{BTreeSet, HashSet};
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use peerfill_e2e::{Answer, Endpoint, Origin, eventually, herd};
use serde_json::json;
use tokio::sync::{Mutex, mpsc};

use crate::cache::{Cache, MEMBERS, app_api, membership_at};

#[tokio::test(flavor = "multi_thread")]
async fn a_thousand_callers_on_three_pods_load_ten_cold_keys_once_each() {
    let cache = Cache::start(json!({})).await;
    let members = cache.members();
    let status = cache.status();
    assert_eq!((members.len(), &status["replicas"], &status["readyReplicas"]), (3, &json!(3), &json!(3)));
    for member in &members {
        let view = member.get("/cluster/nodes").await.json();
        assert_eq!(
            [&view["epoch"], &view["node_count"], &view["settled"]],
            [&status["epoch"], &json!(3), &json!(true)]
        );
    }

    // Slow, so that the callers overlap.
    cache.origin.answer_by(|key| Some(Answer::value(Origin::usual_value(key)).after(Duration::from_secs(2))));
    let keys: Vec<_> = (0..10).map(|index| format!("cold-{index}")).collect();
    let replies = herd(&members, &keys, 1000).await.unwrap();

    assert_eq!(replies.len(), 1000);
    for (key, reply) in replies {
        assert!(reply.status == 200 && reply.body == Origin::usual_value(&key), "{key}: {reply:?}");
    }
    assert_eq!(cache.origin.total_loads(), 10);
}

#[tokio::test(flavor = "multi_thread")]
async fn members_are_spread_over_nodes_and_the_membership_has_their_node_and_zone() {
    let cache = Cache::start(json!({})).await;
    let nodes = cache.of_members("spec.nodeName");
    let membership = cache.stored_membership().unwrap();
    assert_eq!(nodes.iter().collect::<BTreeSet<_>>().len(), 3, "{nodes:?}");
    for (ordinal, node) in nodes.iter().enumerate() {
        let zone = &cache.get(&format!("node/{node}"))["metadata"]["labels"]["topology.kubernetes.io/zone"];
        assert!(zone.is_string(), "this test needs nodes with zones");
        assert_eq!(
            [&membership["members"][ordinal]["node"], &membership["members"][ordinal]["zone"]],
            [&json!(node), zone]
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn after_scaling_to_five_every_member_holds_the_epoch_before_the_cluster_is_ready() {
    let cache = Cache::start(json!({})).await;
    let addresses = Mutex::new(AddressWatch::start(&cache));
    let next_member = async || addresses.lock().await.next().await;
    let first_three = join_all((0..3).map(|_| next_member())).await;
    cache.kubectl("scale cachecluster/catalog --replicas 5");
    let runtime = tokio::runtime::Handle::current();
    let (old, new, when_ready) = std::thread::scope(|scope| {
        // On a thread of its own, since kubectl would hold up the timelines.
        let when_ready = scope.spawn(|| runtime.block_on(epochs_when_ready(&cache)));
        let old = join_all(first_three.into_iter().map(time_to_five));
        let new = join_all((3..5).map(async |_| time_to_five(next_member().await).await));
        let (old, new) = tokio::task::block_in_place(|| runtime.block_on(async { tokio::join!(old, new) }));
        (old, new, when_ready.join().unwrap())
    });
    let members: Vec<_> = old.iter().chain(&new).collect();

    let last_alive = new.iter().map(|member| member.alive).max().unwrap();
    let delay = members.iter().map(|member| member.holds_five).max().unwrap() - last_alive;
    println!("timed: every member knew of all five {delay:.0?} after the last pod was alive; the target is under 1 s");
    assert_eq!(when_ready, [cache.epoch(); 5]);
    assert_eq!(members.iter().map(|member| member.epoch).collect::<Vec<_>>(), when_ready);
    let scale = cache.get("cachecluster/catalog --subresource scale");
    assert_eq!(scale["status"], json!({"replicas": 5, "selector": MEMBERS}));
}

/// What each member holds at the first look after the cluster has said that it is Ready.
async fn epochs_when_ready(cache: &Cache) -> Vec<u64> {
    cache.ready().await;
    join_all(cache.members().iter().map(async |member| membership_at(member).await.unwrap().1)).await
}

struct Timeline {
    alive: Instant,
    holds_five: Instant,
    epoch: u64,
}

async fn time_to_five(member: Endpoint) -> Timeline {
    let mut membership = None;
    eventually("the pod is alive", async || member.get("/health").send().await.is_ok()).await;
    let alive = Instant::now();
    eventually("the member holds a membership of five", async || {
        membership = membership_at(&member).await.filter(|(names, _)| names.len() == 5);
        membership.is_some()
    })
    .await;
    Timeline { alive, holds_five: Instant::now(), epoch: membership.unwrap().1 }
}

/// Each member's address as soon as Kubernetes has it. Polling would learn it late, and so flatter the operator.
struct AddressWatch {
    kubectl: Child,
    addresses: mpsc::Receiver<String>,
}

impl AddressWatch {
    fn start(cache: &Cache) -> Self {
        let mut kubectl = Command::new("kubectl")
            .args(["-n", &cache.namespace, "get", "pods", "-l", MEMBERS, "--watch"])
            .args(["-o", r#"jsonpath={.status.podIP}{"\n"}"#])
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(kubectl.stdout.take().unwrap()).lines().map_while(Result::ok);
        let (sender, addresses) = mpsc::channel(16);
        std::thread::spawn(move || {
            let mut seen = HashSet::from([String::new()]);
            lines.filter(|address| seen.insert(address.clone())).try_for_each(|address| sender.blocking_send(address))
        });
        Self { kubectl, addresses }
    }

    async fn next(&mut self) -> Endpoint {
        let address = tokio::time::timeout(Duration::from_secs(120), self.addresses.recv()).await;
        app_api(&address.ok().flatten().expect("another pod gets an address"))
    }
}

impl Drop for AddressWatch {
    fn drop(&mut self) {
        let _ = self.kubectl.kill().and_then(|()| self.kubectl.wait());
    }
}
