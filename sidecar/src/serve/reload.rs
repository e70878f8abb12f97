//! The membership, certificates and token that a running node follows. When one is refused, the last good one stays.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::Membership;
use peerfill_crds::document::Document;
use peerfill_node::Node;

use super::Config;
use super::watch::watch;

const MEMBERSHIP_POLL: Duration = Duration::from_millis(100);
const POLL: Duration = Duration::from_secs(1);

pub fn follow_files(node: &Arc<Node>, config: &Config) {
    if let Some(path) = config.members.clone() {
        tokio::spawn(follow_membership(node.clone(), path));
    }
    if let Some((paths, tls)) = config.tls.clone() {
        tokio::spawn(watch(
            paths,
            POLL,
            move |files| tls.renew(&files.contents),
            |cause| tracing::error!(cause, "the new certificates are refused"),
        ));
    }
    if let Some((path, token)) = config.token.clone() {
        tokio::spawn(watch(
            [path],
            POLL,
            move |file| token.renew(&file.contents[0]),
            |cause| tracing::error!(cause, "the new token is refused"),
        ));
    }
}

async fn follow_membership(node: Arc<Node>, path: PathBuf) {
    let report = |cause: &str| {
        node.api.metrics().ring.membership_errors.inc();
        let epoch = node.admin.view().ring.membership().epoch;
        tracing::error!(?path, epoch, cause, "the membership file is refused, and the last good list stays");
    };
    watch([path.clone()], MEMBERSHIP_POLL, |file| offer(&node, &file.contents[0]), report).await;
}

fn offer(node: &Arc<Node>, bytes: &[u8]) -> Result<(), String> {
    let membership = Membership::parse(bytes).map_err(|error| format!("it {error}"))?;
    let (view, epoch) = (node.admin.view(), membership.epoch);
    let has_same_names = membership.members.len() == view.ring.membership().members.len()
        && membership.members.iter().all(|member| view.ring.member(&member.name).is_some());
    if epoch == view.ring.membership().epoch && !has_same_names {
        return Err(format!(
            "it has other members under the epoch that this node already holds; raise `epoch` above {epoch}"
        ));
    }
    // A file that is merely behind is no fault: a peer or the operator was quicker.
    node.admin.offer(membership).map(drop).map_err(|error| error.to_string())
}
