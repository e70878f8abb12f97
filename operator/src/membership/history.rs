//! What the operator remembers of each member: whether it is lost, and how often it has been. It is handed the time.
//!
//! A standby keeps the same history from its own probes, so a new leader goes on with the same delays.

use std::collections::HashMap;
use std::time::Duration;

use peerfill_crds::Membership;
use tokio::time::Instant;

use super::observation::Observation;
use crate::loss::{LossCause, MemberEvent};

/// For how long a pod's other containers may be unready before its member leaves.
const APP_TIMEOUT: Duration = Duration::from_secs(3);
/// For how long a member that was dropped twice must be healthy to be listed again. Each further drop doubles it.
const FIRST_DELAY: Duration = Duration::from_secs(10);
const MAX_DELAY: Duration = Duration::from_secs(300);
/// A member's drops are forgotten after this long in the ring, and all of it after this long without a pod.
const FORGET_AFTER: Duration = Duration::from_secs(600);
/// Kubernetes may report a restart this long after the new process first answered.
const STATUS_LAG: Duration = Duration::from_secs(5);

/// By the pods' names.
#[derive(Default)]
pub(super) struct History(HashMap<String, Record>);

struct Record {
    uid: String,
    restarts: u32,
    state: State,
    /// How often this pod was lost and then dropped.
    drops: u32,
    returned_at: Option<Instant>,
    /// Since when it could have joined, without a break.
    healthy_since: Option<Instant>,
    app_unready_since: Option<Instant>,
    seen_at: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// It has yet to join, or was asked to leave.
    Outside,
    InRing,
    Lost(Loss),
}

#[derive(Clone, Copy, PartialEq)]
struct Loss {
    cause: LossCause,
    dropped: bool,
    announced: bool,
}

impl History {
    /// Returns what this replica is to announce, which is nothing unless it `leads`.
    pub(super) fn update(
        &mut self,
        membership: &Membership,
        pods: &[Observation],
        leads: bool,
        now: Instant,
    ) -> Vec<MemberEvent> {
        let mut events = Vec::new();
        for seen in pods {
            let record = self.0.entry(seen.pod.name.clone()).or_insert_with(|| Record::new(seen, now));
            let news = record.update(seen, seen.is_in(membership), leads, now);
            events.extend(news);
        }
        self.0.retain(|_, record| now - record.seen_at < FORGET_AFTER);
        events
    }

    /// Fills in what only the past can tell of a pod.
    pub(super) fn complete(&self, seen: Observation, now: Instant) -> Observation {
        let Some(record) = self.0.get(&seen.pod.name).filter(|record| record.uid == seen.pod.uid) else { return seen };
        let has_lasted = |since: Option<Instant>, time| since.is_some_and(|since| now - since >= time);
        let loss = match record.state {
            State::Lost(loss) => Some(loss),
            State::Outside | State::InRing => None,
        };
        let delay = loss.filter(|loss| loss.dropped).and(delay_after(record.drops));
        Observation {
            lost: loss.map(|loss| loss.cause),
            held_back: delay.filter(|delay| !has_lasted(record.healthy_since, *delay)),
            app_down: !seen.pod.apps_ready && has_lasted(record.app_unready_since, APP_TIMEOUT),
            ..seen
        }
    }
}

fn delay_after(drops: u32) -> Option<Duration> {
    let doublings = drops.checked_sub(2)?;
    Some(FIRST_DELAY.saturating_mul(2_u32.saturating_pow(doublings)).min(MAX_DELAY))
}

impl Record {
    fn new(seen: &Observation, now: Instant) -> Self {
        Self {
            uid: seen.pod.uid.clone(),
            restarts: seen.pod.restarts,
            state: State::Outside,
            drops: 0,
            returned_at: None,
            healthy_since: None,
            app_unready_since: None,
            seen_at: now,
        }
    }

    fn update(&mut self, seen: &Observation, listed: bool, leads: bool, now: Instant) -> Vec<MemberEvent> {
        if self.uid != seen.pod.uid {
            // A new pod may be the remedy, so it is not delayed. It ends its predecessor's loss when it joins.
            let state = if self.state == State::InRing { State::Outside } else { self.state };
            *self = Self { state, ..Self::new(seen, now) };
        }
        let restarted = std::mem::replace(&mut self.restarts, seen.pod.restarts) < seen.pod.restarts;
        let since_return = self.returned_at.map_or(Duration::MAX, |at| now - at);
        if self.state == State::InRing && since_return >= FORGET_AFTER {
            self.drops = 0;
        }
        self.state = match self.state {
            State::Lost(_) => self.state,
            _ if seen.leaving() => State::Outside,
            State::Outside if !listed => State::Outside,
            _ => match cause_of_loss(seen, listed, restarted && since_return > STATUS_LAG) {
                Some(cause) => State::Lost(Loss { cause, dropped: false, announced: false }),
                None => State::InRing,
            },
        };
        self.healthy_since = seen.healthy().then(|| self.healthy_since.filter(|_| !restarted).unwrap_or(now));
        let app_is_missed = !seen.pod.apps_ready && self.state != State::Outside;
        self.app_unready_since = app_is_missed.then(|| self.app_unready_since.unwrap_or(now));
        self.seen_at = now;
        self.follow_loss(seen, listed, leads, now)
    }

    fn follow_loss(&mut self, seen: &Observation, listed: bool, leads: bool, now: Instant) -> Vec<MemberEvent> {
        let mut events = Vec::new();
        let State::Lost(loss) = &mut self.state else { return events };
        let name = || seen.pod.name.clone();
        if !listed && !loss.dropped {
            loss.dropped = true;
            self.drops = self.drops.saturating_add(1);
        }
        if leads && !loss.announced {
            events.push(MemberEvent::Lost { name: name(), cause: loss.cause });
        }
        // Whoever dropped it has announced it. Until then a standby keeps the news, as the leader may be lost too.
        loss.announced |= leads || loss.dropped;
        if listed && seen.serving() {
            self.state = State::InRing;
            self.returned_at = Some(now);
            events.extend(leads.then(|| MemberEvent::Returned { name: name() }));
        }
        events
    }
}

/// Of a member that was in the ring, and was not asked to leave. `restarted`: it did so between two probes.
fn cause_of_loss(seen: &Observation, listed: bool, restarted: bool) -> Option<LossCause> {
    if seen.has_exited() || restarted || (!listed && seen.pod.exited) {
        Some(LossCause::Exited)
    } else if !listed && seen.serving() && !seen.pod.apps_ready {
        Some(LossCause::AppNotReady)
    } else {
        (seen.overdue() || !listed).then_some(LossCause::Silent)
    }
}

#[cfg(test)]
mod tests;
