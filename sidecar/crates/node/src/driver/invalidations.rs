//! Delivering the invalidations that are queued at this node.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use peerfill_store::failure::Failure;
use tokio::time::sleep;

use crate::command::{Condition, KeyCommand};
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::invalidation_queue::{Delivery, InvalidationQueue, Target};
use crate::ring::{Peer, View};
use crate::routing::{Router, Scatter};

const LOOK_AGAIN: Duration = Duration::from_millis(100);
const AT_ONCE: usize = 64;

pub(crate) struct InvalidationSender {
    pub(crate) env: Arc<Env>,
    pub(crate) view: Arc<CurrentView>,
    pub(crate) queue: Arc<InvalidationQueue>,
    pub(crate) router: Arc<Router>,
    pub(crate) scatter: Arc<Scatter>,
}

impl InvalidationSender {
    pub(crate) async fn run(self) {
        let mut last_seen = None;
        loop {
            sleep(LOOK_AGAIN).await;
            let view = self.view.get();
            let reachable = view.peers.values().filter(|peer| peer.is_reachable()).count();
            let seen = (view.round, view.round_is_over, reachable);
            if last_seen.replace(seen) != Some(seen) {
                self.queue.make_all_due();
            }
            self.deliver_all().await;
        }
    }

    async fn deliver_all(&self) {
        let mut after = None;
        loop {
            let view = self.view.get();
            let mut due = self.queue.due(after.as_ref(), AT_ONCE, |target| self.is_in_reach(&view, target));
            let deliver = async |delivery: &Delivery| self.queue.end(delivery, self.deliver(&delivery.target).await);
            join_all(due.iter().map(deliver)).await;
            let Some(last) = due.pop() else { return };
            after = Some(last.target);
        }
    }

    /// A purge that is sure to fail would still empty the other members each time.
    fn is_in_reach(&self, view: &View, target: &Target) -> bool {
        match target {
            Target::Key(key) => view.other_owner(self.env.slot_of(key)).is_none_or(Peer::is_reachable),
            Target::Tag(..) => view.other_members().all(Peer::is_reachable),
        }
    }

    async fn deliver(&self, target: &Target) -> Result<(), Failure> {
        match target {
            // Its values have gone with it.
            _ if !self.env.groups().is_declared(target.group()) => Ok(()),
            Target::Key(key) => {
                self.router.route(key, &KeyCommand::Delete { condition: Condition::default() }).await.map(drop)
            }
            Target::Tag(group, tag) => self.scatter.purge_everywhere(*group, tag).await,
        }
    }
}
