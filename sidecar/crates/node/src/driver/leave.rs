//! Stopping warm: the node serves on until a membership leaves it out and its data has been taken.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use super::heartbeats::Heartbeats;
use crate::base::Base;
use crate::cluster::Cluster;
use crate::current_view::{CurrentView, LONGEST_HOLD};
use crate::env::Env;
use crate::ring::{HEARTBEAT, Health, Peer};
use crate::rpc::Rpc;
use crate::streams::Streams;

const LONGEST_WAIT_FOR_A_MEMBERSHIP: Duration = Duration::from_secs(10);
const LOOK_AGAIN: Duration = Duration::from_millis(20);

pub(crate) struct Leave {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    cluster: Arc<Cluster>,
    rpc: Arc<Rpc>,
    streams: Arc<Streams>,
    heartbeats: Arc<Heartbeats>,
}

impl Leave {
    pub(crate) fn new(
        base: &Base,
        cluster: &Arc<Cluster>,
        rpc: &Arc<Rpc>,
        streams: &Arc<Streams>,
        heartbeats: &Arc<Heartbeats>,
    ) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            cluster: cluster.clone(),
            rpc: rpc.clone(),
            streams: streams.clone(),
            heartbeats: heartbeats.clone(),
        }
    }

    /// Returns when there is nothing more to gain by staying. The caller bounds it by the grace period.
    pub(crate) async fn run(self: &Arc<Self>) {
        self.env.begin_stopping();
        // Even a client waits if it has a peer port, since it may be in a membership that it has not seen yet.
        if self.rpc.is_listening() {
            self.hand_off().await;
        }
        // Callers on other nodes would have to load again what they are reading from here. A member of the ring
        // keeps getting new ones, so it does not wait.
        while !self.view.peek().in_ring && self.rpc.is_listening() && self.streams.are_wanted() {
            sleep(LOOK_AGAIN).await;
        }
    }

    async fn hand_off(self: &Arc<Self>) {
        let began = self.env.now();
        let mut asked_in = None;
        let this = self.clone();
        self.env.spawn(async move { this.tell_everyone().await });
        loop {
            let view = self.view.get();
            let waited = self.env.now().since(began);
            if !view.in_ring && !self.cluster.holds_anything() {
                break;
            }
            let could_take_over = |peer: &Peer| {
                !peer.stopping && (peer.is_reachable() || peer.health() == Health::Silent && waited < LONGEST_HOLD)
            };
            if !view.other_members().any(could_take_over) {
                if asked_in.replace(view.round) == Some(view.round) {
                    return tracing::info!("no other member is left to hand off data to");
                }
                // One that was down or stopping at the last heartbeat may have been started again since.
                let members = view.other_members().filter(|peer| !peer.reach().times_out());
                join_all(members.map(|peer| self.heartbeats.send(&view, peer))).await;
                continue;
            }
            if view.in_ring && waited >= LONGEST_WAIT_FOR_A_MEMBERSHIP.min(self.env.settings.shutdown_grace() / 2) {
                return tracing::warn!(
                    "this member was not removed from the membership in time, so it is stopping without a handoff"
                );
            }
            sleep(LOOK_AGAIN).await;
        }
        tracing::info!("nothing is left to hand off");
        self.tell_everyone().await;
        // Clients that are an epoch behind still send here, until their next heartbeat.
        sleep(HEARTBEAT + HEARTBEAT / 4).await;
    }

    /// A heartbeat says that this node is stopping, and whether it still holds anything.
    async fn tell_everyone(&self) {
        let view = self.view.get();
        let reachable = view.peers.values().filter(|peer| peer.is_reachable());
        join_all(reachable.map(|peer| self.heartbeats.send(&view, peer))).await;
    }
}
