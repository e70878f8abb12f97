//! How requests and loads ended.

use std::sync::Arc;

use arc_swap::ArcSwap;
use http::StatusCode;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::GroupId;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;

use super::register::{add, by_result};
use crate::command::{Fetched, Found, Outcome, Reply};
use crate::groups::Groups;
use crate::rmw::item::ItemReply;
use crate::rmw::{Allowance, LockReply};

type ByGroupAndResult = Family<[(&'static str, String); 2], Counter>;

const REQUEST_RESULTS: [&str; 9] =
    ["hit", "stale", "miss", "absent", "leased", "written", "deleted", "refused", "error"];
const LOAD_RESULTS: [&str; 5] = ["value", "unchanged", "absent", "timeout", "error"];

/// The `count_` methods pick the counter.
pub(crate) struct Outcomes {
    requests: ByGroupAndResult,
    loads: ByGroupAndResult,
    /// By group id. Looked up once, so that a request touches one atomic.
    groups: ArcSwap<Vec<Arc<GroupCounters>>>,
    /// For all the groups that have no series: those that have left the settings, and the node's own.
    undeclared: Arc<GroupCounters>,
    locks: [Counter; 4],
    limits: [Counter; 3],
    /// Hits, reads that shared another's load, and the rest. Each is counted once, at the node that had the answer.
    answered_reads: [Counter; 3],
}

#[derive(Default)]
struct GroupCounters {
    requests: [Counter; REQUEST_RESULTS.len()],
    loads: [Counter; LOAD_RESULTS.len()],
}

fn labels(group: &str, result: &str) -> [(&'static str, String); 2] {
    [("group", group.to_owned()), ("result", result.to_owned())]
}

impl Outcomes {
    pub(super) fn new(r: &mut Registry) -> Self {
        Self {
            requests: add(r, "requests", "Requests that applications sent to this node"),
            loads: add(r, "origin_loads", "Requests that this node sent to an origin"),
            groups: ArcSwap::default(),
            undeclared: Arc::default(),
            locks: by_result(
                r,
                "lock_requests",
                "Attempts to acquire, extend or release a lock",
                ["granted", "released", "refused", "error"],
            ),
            limits: by_result(
                r,
                "limit_requests",
                "Requests that were checked against a rate limit",
                ["allowed", "denied", "error"],
            ),
            answered_reads: by_result(
                r,
                "answered_reads",
                "Reads that this node served, as the owner or from a near copy",
                ["hit", "shared", "miss"],
            ),
        }
    }

    /// A group that has left the settings loses its series, or thousands of them could pile up.
    pub(super) fn track(&self, groups: &Groups) {
        let mut by_id = Vec::clone(&self.groups.load());
        for ((id, group), counters) in (0..).map(GroupId).zip(groups.iter()).zip(&mut by_id) {
            if !groups.is_declared(id) && !Arc::ptr_eq(counters, &self.undeclared) {
                self.remove_series(&group.name, counters);
                *counters = self.undeclared.clone();
            }
        }
        for (id, group) in (0..).map(GroupId).zip(groups.iter()).skip(by_id.len()) {
            by_id.push(if id.is_non_evictable() { self.undeclared.clone() } else { self.add_series(&group.name) });
        }
        self.groups.store(by_id.into());
    }

    fn add_series(&self, group: &str) -> Arc<GroupCounters> {
        Arc::new(GroupCounters {
            requests: REQUEST_RESULTS.map(|result| self.requests.get_or_create(&labels(group, result)).clone()),
            loads: LOAD_RESULTS.map(|result| self.loads.get_or_create(&labels(group, result)).clone()),
        })
    }

    fn remove_series(&self, group: &str, counters: &GroupCounters) {
        REQUEST_RESULTS.iter().for_each(|result| _ = self.requests.remove(&labels(group, result)));
        LOAD_RESULTS.iter().for_each(|result| _ = self.loads.remove(&labels(group, result)));
        // The status page's total of loads must not fall.
        self.undeclared.loads.iter().zip(&counters.loads).for_each(|(total, own)| _ = total.inc_by(own.get()));
    }

    pub(crate) fn count_hit(&self, group: GroupId, found: &Found) {
        let groups = self.groups.load();
        let [hit, _, _, absent, ..] = &groups[usize::from(group.0)].requests;
        if found.record.is_absence() { absent } else { hit }.inc();
        self.count_answered_hit();
    }

    pub(crate) fn count_answered_hit(&self) {
        self.answered_reads[0].inc();
    }

    pub(crate) fn count_answered(&self, outcome: &Outcome) {
        let [hit, shared, miss] = &self.answered_reads;
        let counter = match outcome {
            Ok(Reply::Fetched(Fetched { collapsed: true, .. })) => shared,
            Ok(reply) if reply.found().is_some_and(|found| !found.loaded) => hit,
            _ => miss,
        };
        counter.inc();
    }

    /// Hits, reads that shared another's load, and the rest.
    pub(crate) fn answered_reads(&self) -> [u64; 3] {
        self.answered_reads.each_ref().map(Counter::get)
    }

    pub(crate) fn total_loads(&self) -> u64 {
        let groups = self.groups.load();
        let declared = groups.iter().filter(|group| !Arc::ptr_eq(group, &self.undeclared));
        declared.chain([&self.undeclared]).flat_map(|group| &group.loads).map(Counter::get).sum()
    }

    pub(crate) fn count_request(&self, group: GroupId, outcome: &Outcome) {
        let groups = self.groups.load();
        let [hit, stale, miss, absent, leased, written, deleted, refused, error] =
            &groups[usize::from(group.0)].requests;
        let counter = match outcome.as_ref().map(|reply| (reply, reply.found())).map_err(|failure| failure.kind) {
            Ok((_, Some(found))) if found.record.is_absence() => absent,
            Ok((_, Some(found))) if found.loaded => miss,
            Ok((_, Some(found))) if found.is_served_stale() => stale,
            Ok((_, Some(_))) => hit,
            Ok((Reply::Leased { .. }, _)) => leased,
            Ok((Reply::Written { .. } | Reply::Counted(_), _)) => written,
            Ok((Reply::Item(ItemReply::Done(_)), _)) => written,
            Ok((Reply::Item(ItemReply::Differs | ItemReply::NotStored | ItemReply::NotANumber), _)) => refused,
            Ok((Reply::Deleted, _)) => deleted,
            Ok(_) => absent,
            Err(
                FailureKind::BadInput
                | FailureKind::KeyTooLong
                | FailureKind::TooLarge
                | FailureKind::PreconditionFailed
                | FailureKind::FillLeaseLost
                | FailureKind::Conflict,
            ) => refused,
            Err(_) => error,
        };
        counter.inc();
    }

    pub(crate) fn count_lock(&self, outcome: &Result<LockReply, Failure>) {
        let [granted, released, refused, error] = &self.locks;
        let counter = match outcome {
            Ok(LockReply::Granted { .. }) => granted,
            Ok(LockReply::Released) => released,
            Ok(LockReply::Refused) => refused,
            Err(_) => error,
        };
        counter.inc();
    }

    pub(crate) fn count_limit(&self, outcome: &Result<Allowance, Failure>) {
        let [allowed, denied, error] = &self.limits;
        outcome.as_ref().map_or(error, |allowance| if allowance.retry_in.is_none() { allowed } else { denied }).inc();
    }

    pub(crate) fn count_load(&self, group: GroupId, answered: Result<StatusCode, FailureKind>) {
        let groups = self.groups.load();
        let [value, unchanged, absent, timeout, error] = &groups[usize::from(group.0)].loads;
        let counter = match answered.map(|status| status.as_u16()) {
            Ok(304) => unchanged,
            Ok(404 | 410) => absent,
            Ok(..500) => value,
            // The origin was not asked.
            Err(FailureKind::BadInput | FailureKind::Unavailable) => return,
            Err(FailureKind::OriginTimedOut) => timeout,
            _ => error,
        };
        counter.inc();
    }
}
