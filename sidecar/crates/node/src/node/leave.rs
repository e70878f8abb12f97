//! Stopping warm: go on serving until a list leaves this node out and its data has been taken.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use super::Node;
use super::tenure::LONGEST_HOLD;
use crate::ring::{HEARTBEAT, Health, Peer};

const LONGEST_WAIT_FOR_A_LIST: Duration = Duration::from_secs(10);
const LOOK_AGAIN: Duration = Duration::from_millis(20);

impl Node {
    /// Returns when there is nothing more to gain by staying. The caller bounds it by the grace period.
    pub async fn leave(self: &Arc<Self>) {
        self.stopping.store(true, SeqCst);
        self.hand_over().await;
        // Callers on other nodes would have to load again what they are reading from here. A listed member
        // keeps getting new ones, so it does not wait.
        while !self.view.load().in_ring && self.network.is_listening() && self.streams.are_wanted(self.clock.now()) {
            sleep(LOOK_AGAIN).await;
        }
    }

    async fn hand_over(self: &Arc<Self>) {
        // A node with a peer port may be on a list that it has not seen yet.
        if !self.network.is_listening() {
            return;
        }
        let (began, mut asked_in) = (self.clock.now(), None);
        self.spawn(|node| async move { node.greet_everyone().await });
        loop {
            let (view, waited) = (self.view(), self.clock.now().since(began));
            if !view.in_ring && !self.holds_anything() {
                break;
            }
            let could_take_over = |peer: &Peer| {
                peer.in_ring
                    && !peer.stopping
                    && (peer.is_reachable() || peer.health == Health::Silent && waited < LONGEST_HOLD)
            };
            if !view.peers.values().any(could_take_over) {
                if asked_in.replace(view.round) == Some(view.round) {
                    return tracing::info!("no member is left to hand over to");
                }
                // One that was down or stopping at the last heartbeat may have been started again since.
                let in_ring = view.peers.values().filter(|peer| peer.in_ring && peer.health != Health::Silent);
                join_all(in_ring.map(|peer| self.greet(&view, peer))).await;
                continue;
            }
            if view.in_ring && waited >= LONGEST_WAIT_FOR_A_LIST.min(self.settings.shutdown_grace() / 2) {
                return tracing::warn!("no list without this member came, so it stops without handing over");
            }
            sleep(LOOK_AGAIN).await;
        }
        tracing::info!("nothing is left to hand over");
        self.greet_everyone().await;
        // Clients that are an epoch behind still send here, until their next heartbeat.
        sleep(HEARTBEAT + HEARTBEAT / 4).await;
    }

    async fn greet_everyone(self: &Arc<Self>) {
        let view = self.view();
        join_all(view.peers.values().filter(|peer| peer.is_reachable()).map(|peer| self.greet(&view, peer))).await;
    }
}
