//! The tasks that run for as long as the node does.

use std::sync::Arc;
use std::time::Duration;

use peerfill_store::clock::Clock;
use tokio::task::yield_now;
use tokio::time::sleep;

use super::heartbeats::Heartbeats;
use crate::cluster::Cluster;
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::event_bus::EventBus;
use crate::handoff::HandoffTasks;
use crate::local_store::LocalStore;
use crate::near_cache::NearCache;
use crate::near_grants::NearGrants;
use crate::ring::{Ownership, View};
use crate::shards::SHARDS;
use crate::status::Status;
use crate::streams::Streams;

const UPKEEP: Duration = Duration::from_millis(100);

/// Starts a task for heartbeats and one for handoff for each peer that comes into the view, and has the status note
/// those that are lost.
pub(crate) struct PeerTasks {
    pub(crate) env: Arc<Env>,
    pub(crate) view: Arc<CurrentView>,
    pub(crate) heartbeats: Arc<Heartbeats>,
    pub(crate) handoff: Arc<HandoffTasks>,
    pub(crate) status: Arc<Status>,
}

impl PeerTasks {
    pub(crate) async fn run(self) {
        let mut last_id = 0;
        loop {
            let changed = self.view.changed();
            let view = self.view.get();
            last_id = self.start_after(last_id, &view);
            self.status.observe_members(&view);
            changed.await;
        }
    }

    /// A peer that comes, or comes back, has a higher id than any before. Its tasks end by themselves when it has gone.
    fn start_after(&self, last_id: u64, view: &View) -> u64 {
        for peer in view.peers.values().filter(|peer| peer.id > last_id) {
            self.env.spawn(self.heartbeats.clone().run_for(peer.name().to_owned(), peer.id));
            self.env.spawn(self.handoff.clone().run_for(peer.name().to_owned(), peer.id));
        }
        view.peers.values().map(|peer| peer.id).fold(last_id, u64::max)
    }
}

/// Ticks the state machine, and has each component drop what has expired.
pub(crate) struct Upkeep {
    pub(crate) clock: Clock,
    pub(crate) store: Arc<LocalStore>,
    pub(crate) events: Arc<EventBus>,
    pub(crate) grants: Arc<NearGrants>,
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) streams: Arc<Streams>,
    pub(crate) near_cache: Arc<NearCache>,
}

impl Upkeep {
    pub(crate) async fn run(self) {
        let mut known_step = 0;
        for turn in (0..SHARDS).cycle() {
            sleep(UPKEEP).await;
            self.clock.follow_wall_clock();
            let step = self.clock.step();
            if step != known_step {
                let seconds = step.saturating_sub(std::mem::replace(&mut known_step, step)) as f64 / 1e6;
                tracing::info!(seconds, "the system clock has stepped; absolute times now follow it");
            }
            self.cluster.update(Ownership::handle_tick);
            self.grants.tidy(turn);
            self.streams.tidy();
            self.events.tidy();
            self.near_cache.start_mirroring();
            while self.store.tidy() || self.near_cache.tidy() {
                yield_now().await;
            }
            self.store.shed();
        }
    }
}
