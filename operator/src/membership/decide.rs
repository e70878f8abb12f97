//! Which pods the next membership names. A pure function of the last membership and of what was seen.
//!
//! A node serves only while it reaches a quorum of its own membership. So the rules here have one aim besides keeping
//! up with the pods: the members that the operator cannot reach must never be a quorum of a membership that they hold
//! while those that it can reach are a quorum of another.

use peerfill_crds::{Member, Membership};

use super::observation::{Contact, Observation};
use crate::cluster::ClusterId;

/// The membership after `last`, or None while `last` stands.
pub fn next_membership(
    id: &ClusterId,
    last: &Membership,
    pods: &[Observation],
    unix_millis: u64,
) -> Option<Membership> {
    let pod_of = |member: &Member| pods.iter().find(|seen| seen.pod.name == member.name);
    let serving =
        |membership: &Membership| membership.members.iter().filter_map(pod_of).filter(|seen| seen.serving()).count();
    let half_serves = |membership: &Membership| 2 * serving(membership) >= membership.members.len();

    let mut members = Vec::new();
    let mut unreachable = 0;
    for member in &last.members {
        // With no pod of that name, the member's process has ended.
        let Some(seen) = pod_of(member) else { continue };
        if seen.pod.ip != member.ip {
            // So it has here, and a new pod has its name.
            members.extend(can_join(seen).then(|| entry(id, seen)));
            continue;
        }
        let may_drop = || half_serves(last) && seen.confirmed.as_deref().is_none_or(half_serves);
        let dropped = match seen.contact {
            Contact::Answering(_) => seen.leaving(),
            Contact::Refusing { overdue } => seen.leaving() || (overdue && may_drop()),
            // Kubernetes also deletes the pods of a node that is cut off, and they go on running.
            Contact::Silent { .. } | Contact::Untried => {
                unreachable += 1;
                (seen.leaving() || seen.overdue()) && may_drop()
            }
        };
        if !dropped {
            members.push(Member { zone: seen.zone.clone().or_else(|| member.zone.clone()), ..entry(id, seen) });
        }
    }

    // Newcomers could turn the smaller side of a partition into a quorum.
    if serving(last) >= unreachable {
        let newcomers = pods.iter().filter(|seen| last.member(&seen.pod.name).is_none() && can_join(seen));
        members.extend(newcomers.map(|seen| entry(id, seen)));
    }
    members.sort_by(|a, b| a.name.cmp(&b.name));

    // When the whole ring stops, nobody is left to take a slot.
    let anyone_serves = members.iter().filter_map(pod_of).any(Observation::serving);
    (anyone_serves && members != last.members).then_some(Membership {
        cluster: Some(id.to_string()),
        epoch: last.epoch.checked_add(1)?.max(unix_millis),
        previous_epoch: Some(last.epoch),
        members,
    })
}

fn can_join(seen: &Observation) -> bool {
    seen.serving() && seen.pod.apps_ready
}

fn entry(id: &ClusterId, seen: &Observation) -> Member {
    let pod = &seen.pod;
    let address = id.member_address(&pod.name);
    Member { name: pod.name.clone(), address, ip: pod.ip, node: pod.node.clone(), zone: seen.zone.clone() }
}

#[cfg(test)]
mod tests;
