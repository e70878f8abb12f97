//! Watching the membership file. It is polled, which also follows editors' renames and Kubernetes' symbolic links.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::Membership;
use peerfill_crds::document::{self, Document};

use crate::node::Node;

const POLL: Duration = Duration::from_millis(100);

pub async fn watch(node: Arc<Node>, path: PathBuf) {
    let (mut taken, mut last_fault, mut is_reported) = (None, None, false);
    loop {
        let to_read = path.clone();
        let Ok(contents) = tokio::task::spawn_blocking(move || document::read(&to_read)).await else { return };
        let outcome = match contents {
            Ok(bytes) if taken.as_ref() == Some(&bytes) => Ok(()),
            Ok(bytes) => offer(&node, &bytes).map(|()| taken = Some(bytes)),
            Err(error) => Err(format!("it {error}")),
        };
        // A fault must last two polls, or it was a file in the middle of being written.
        let fault = outcome.err();
        is_reported &= fault == last_fault;
        if let Some(cause) = fault.as_ref().filter(|_| fault == last_fault && !is_reported) {
            is_reported = true;
            node.metrics.membership_errors.inc();
            tracing::error!(
                ?path,
                epoch = node.view().ring.list().epoch,
                cause,
                "the membership file is refused, and the last good list stays"
            );
        }
        last_fault = fault;
        tokio::time::sleep(POLL).await;
    }
}

fn offer(node: &Arc<Node>, bytes: &[u8]) -> Result<(), String> {
    let list = Membership::parse(bytes).map_err(|error| format!("it {error}"))?;
    let (view, epoch) = (node.view(), list.epoch);
    let has_same_names = list.members.len() == view.ring.list().members.len()
        && list.members.iter().all(|member| view.ring.member(&member.name).is_some());
    if epoch == view.ring.list().epoch && !has_same_names {
        return Err(format!(
            "it has other members under the epoch that this node already holds; raise `epoch` above {epoch}"
        ));
    }
    // A file that is merely behind is no fault: a peer or the operator was quicker.
    node.offer(list).map(drop).map_err(|error| error.to_string())
}
