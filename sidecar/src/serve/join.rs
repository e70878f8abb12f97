//! `--join`: asking a name's addresses for the membership, while no member of the ring answers.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use peerfill_crds::document::Document;
use peerfill_crds::{MAX_MEMBERS, MEMBERSHIP_PATH, Membership};
use peerfill_node::Node;
use peerfill_node::peer::Dialler;
use peerfill_node::ring::Health;
use tokio::time::{sleep, timeout};

/// How long a starting node looks for a newer membership, before it acts on the one that it has.
const FIRST_JOIN: Duration = Duration::from_secs(2);
const ASK_EVERY: Duration = Duration::from_millis(500);
const ASK_AT_ONCE: usize = 8;
const ANSWER_TIME: Duration = Duration::from_secs(1);

/// Waits a little for a membership that is newer than `epoch`, and then goes on in the background.
pub(super) async fn start(node: &Arc<Node>, dialler: Dialler, seed: &str, epoch: u64) {
    // The file may be old enough to name this node alone, and it would then take writes for keys that it has lost.
    let has_newer_membership = node.admin.until(|view| view.ring.membership().epoch > epoch);
    let _ = timeout(FIRST_JOIN, async {
        tokio::select! { _ = ask(node, &dialler, seed) => {}, () = has_newer_membership => {} }
    })
    .await;
    tokio::spawn(keep_asking(node.clone(), dialler, seed.to_owned()));
}

async fn keep_asking(node: Arc<Node>, dialler: Dialler, seed: String) {
    let mut last_fault = None;
    loop {
        sleep(ASK_EVERY).await;
        let view = node.admin.view();
        if view.other_members().any(|peer| peer.health() == Health::Up) {
            continue;
        }
        let fault = ask(&node, &dialler, &seed).await.err();
        if let Some(cause) = fault.as_ref().filter(|_| fault != last_fault) {
            tracing::warn!(join = seed, cause, "no member answers, and --join returned no membership; retrying");
        }
        last_fault = fault;
    }
}

/// Succeeds if any address returned a membership of this cluster.
async fn ask(node: &Arc<Node>, dialler: &Dialler, seed: &str) -> Result<(), String> {
    let addresses = tokio::net::lookup_host(seed).await.map_err(|error| error.to_string())?;
    let ask_one = |address| async move {
        let json = timeout(ANSWER_TIME, dialler.get(address, MEMBERSHIP_PATH))
            .await
            .map_err(|_| "it does not answer".to_owned())?;
        let membership = Membership::parse_sent(&json.map_err(|error| error.to_string())?)
            .map_err(|error| format!("its membership {error}"))?;
        node.admin.offer(membership).map(drop).map_err(|error| error.to_string())
    };
    let outcomes: Vec<_> =
        stream::iter(addresses.take(MAX_MEMBERS)).map(ask_one).buffer_unordered(ASK_AT_ONCE).collect().await;
    outcomes.into_iter().reduce(Result::or).unwrap_or_else(|| Err("the name does not resolve to an address".to_owned()))
}
