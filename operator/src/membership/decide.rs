//! Which pods the next membership names. A pure function of the last membership and of what was seen.
//!
//! A node serves only while it reaches a quorum of its own membership. So the rules here have one aim besides keeping
//! up with the pods: the members that the operator cannot reach must never be a quorum of a membership that they hold
//! while those that it can reach are a quorum of another.
//!
//! Only a pod's end shows that its member has stopped for good. A refused connection may come from a firewall, and a
//! container that has exited may run again, with its old membership, before Kubernetes says so.

use peerfill_crds::{Member, Membership};

use super::observation::Observation;
use crate::cluster::ClusterId;

/// The membership after `last`, or None while `last` stands.
pub fn next_membership(
    id: &ClusterId,
    last: &Membership,
    pods: &[Observation],
    unix_millis: u64,
) -> Option<Membership> {
    let mut members = if most_are_unreachable(last, pods) {
        same_names(id, last, pods)
    } else {
        staying(id, last, pods).chain(newcomers(last, pods).map(|seen| entry(id, seen))).collect()
    };
    members.sort_by(|a, b| a.name.cmp(&b.name));

    // When the whole ring stops, nobody is left to take a slot.
    let anyone_serves = pods_of(&members, pods).any(Observation::serving);
    (anyone_serves && members != last.members).then_some(Membership {
        cluster: Some(id.to_string()),
        epoch: last.epoch.checked_add(1)?.max(unix_millis),
        previous_epoch: Some(last.epoch),
        members,
    })
}

fn most_are_unreachable(last: &Membership, pods: &[Observation]) -> bool {
    let unreachable = pods.iter().filter(|seen| seen.is_in(last) && seen.status().is_none());
    unreachable.count() > serving(last, pods)
}

/// A newcomer could turn the smaller side of a partition into a quorum. Nobody is dropped either: the pod that replaced
/// it would be a newcomer, and a rollout that mends crashing members would wait for it for ever.
fn same_names(id: &ClusterId, last: &Membership, pods: &[Observation]) -> Vec<Member> {
    let renewed = |member: &Member| match pod_of(member, pods) {
        Some(seen) if seen.pod.ip != member.ip && seen.healthy() => entry(id, seen),
        _ => member.clone(),
    };
    last.members.iter().map(renewed).collect()
}

fn staying(id: &ClusterId, last: &Membership, pods: &[Observation]) -> impl Iterator<Item = Member> {
    last.members.iter().filter_map(move |member| {
        // With no pod of that name, the member's process has ended.
        let seen = pod_of(member, pods)?;
        if seen.pod.ip != member.ip {
            // So it has here, and a new pod has its name.
            return seen.healthy().then(|| entry(id, seen));
        }
        let zone = seen.zone.clone().or_else(|| member.zone.clone());
        (!is_dropped(seen, last, pods)).then(|| Member { zone, ..entry(id, seen) })
    })
}

fn is_dropped(seen: &Observation, last: &Membership, pods: &[Observation]) -> bool {
    if seen.status().is_some() {
        return seen.leaving() || (seen.app_down && half_are_healthy(last, pods));
    }
    let half_serves = |membership: &Membership| 2 * serving(membership, pods) >= membership.members.len();
    // Kubernetes also deletes the pods of a node that is cut off, and they go on running.
    let is_given_up = seen.leaving() || seen.overdue() || seen.has_exited();
    is_given_up && half_serves(last) && seen.confirmed.as_deref().is_none_or(half_serves)
}

/// Of the pods and not of the members, or a ring whose apps failed one by one would shrink to a single member.
fn half_are_healthy(last: &Membership, pods: &[Observation]) -> bool {
    let healthy = pods_of(&last.members, pods).filter(|seen| seen.healthy()).count();
    2 * healthy >= pods.iter().filter(|seen| !seen.pod.deleting).count()
}

fn newcomers<'a>(last: &Membership, pods: &'a [Observation]) -> impl Iterator<Item = &'a Observation> {
    // A member that keeps failing is better than none.
    let takes_any = serving(last, pods) == 0;
    let unlisted = pods.iter().filter(|seen| last.member(&seen.pod.name).is_none());
    unlisted.filter(move |seen| seen.healthy() && (seen.held_back.is_none() || takes_any))
}

fn serving(membership: &Membership, pods: &[Observation]) -> usize {
    pods_of(&membership.members, pods).filter(|seen| seen.serving()).count()
}

fn pods_of<'a>(members: &[Member], pods: &'a [Observation]) -> impl Iterator<Item = &'a Observation> {
    members.iter().filter_map(|member| pod_of(member, pods))
}

fn pod_of<'a>(member: &Member, pods: &'a [Observation]) -> Option<&'a Observation> {
    pods.iter().find(|seen| seen.pod.name == member.name)
}

fn entry(id: &ClusterId, seen: &Observation) -> Member {
    let pod = &seen.pod;
    let address = id.member_address(&pod.name);
    Member { name: pod.name.clone(), address, ip: pod.ip, node: pod.node.clone(), zone: seen.zone.clone() }
}

#[cfg(test)]
mod tests;
