use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::NodeStatus;
use peerfill_crds::document::Document;
use proptest::prelude::*;

use super::*;
use crate::membership::Contact;
use crate::pods::MemberPod;

const SILENT: Contact = Contact::Silent { overdue: true };
const REFUSING: Contact = Contact::Refusing { overdue: true };

fn id() -> ClusterId {
    ClusterId { namespace: "shop".into(), name: "catalog".into() }
}

fn up(name: char) -> Observation {
    let ip = Some(Ipv4Addr::new(192, 0, 2, name as u8).into());
    let pod = MemberPod { name: name.into(), ip, apps_ready: true, ..MemberPod::default() };
    Observation { pod, contact: Contact::Answering(NodeStatus::default()), ..Observation::default() }
}

fn with(name: char, contact: Contact) -> Observation {
    Observation { contact, ..up(name) }
}

fn deleting(mut seen: Observation) -> Observation {
    seen.pod.deleting = true;
    seen
}

fn exited(mut seen: Observation) -> Observation {
    seen.pod.exited = true;
    seen
}

fn app_down(name: char) -> Observation {
    let mut seen = Observation { app_down: true, ..up(name) };
    seen.pod.apps_ready = false;
    seen
}

fn moved(mut seen: Observation) -> Observation {
    seen.pod.ip = "2001:db8::1".parse().ok();
    seen
}

fn membership(names: &str) -> Membership {
    Membership { epoch: 7, members: names.chars().map(|name| entry(&id(), &up(name))).collect(), ..Default::default() }
}

/// The names in the next membership.
fn after(last: &str, pods: &[Observation]) -> Option<String> {
    let next = next_membership(&id(), &membership(last), pods, 0)?;
    next.check().unwrap();
    Some(next.members.into_iter().map(|member| member.name).collect())
}

#[test]
fn a_ring_at_rest_gets_no_new_membership() {
    assert_eq!(after("abc", &[up('c'), up('a'), up('b')]), None);
}

#[test]
fn a_pod_joins_the_ring_once_it_answers_and_its_apps_are_ready() {
    let mut app_starting = up('c');
    app_starting.pod.apps_ready = false;
    let pods = [up('a'), with('b', Contact::Refusing { overdue: false }), app_starting, with('d', Contact::Untried)];
    assert_eq!(after("", &pods).unwrap(), "a");
    assert_eq!(after("ac", &pods), None, "an app that is unready for a moment moves no slot");
}

#[test]
fn a_membership_says_where_each_member_is_and_which_membership_it_follows() {
    let mut seen = moved(Observation { zone: Some("z1".into()), ..up('a') });
    seen.pod.node = Some("n1".into());
    assert_eq!(
        serde_json::to_value(next_membership(&id(), &membership(""), &[seen], 5000)).unwrap(),
        serde_json::json!({"cluster": "shop/catalog", "epoch": 5000, "previousEpoch": 7, "members": [
            {"name": "a", "address": "a.catalog-peerfill.shop.svc:6381", "ip": "2001:db8::1", "node": "n1", "zone": "z1"},
        ]})
    );
}

#[test]
fn the_epoch_rises_though_the_clock_is_behind_and_never_wraps() {
    assert_eq!(next_membership(&id(), &membership(""), &[up('a')], 3).unwrap().epoch, 8);
    assert_eq!(next_membership(&id(), &Membership { epoch: u64::MAX, ..membership("") }, &[up('a')], 3), None);
}

#[test]
fn a_member_is_dropped_as_soon_as_it_is_deleted_stopping_or_gone() {
    let stopping = with('c', Contact::Answering(NodeStatus { stopping: true, ..NodeStatus::default() }));
    for leaver in [deleting(up('c')), deleting(with('c', Contact::Silent { overdue: false })), stopping] {
        assert_eq!(after("abc", &[up('a'), up('b'), leaver]).unwrap(), "ab");
    }
    assert_eq!(after("abc", &[up('a'), up('b')]).unwrap(), "ab");
}

#[test]
fn scaling_down_may_drop_most_members() {
    let pods = [up('a'), deleting(up('b')), deleting(up('c'))];
    assert_eq!(after("abcde", &pods).unwrap(), "a");
}

#[test]
fn stopping_the_whole_ring_keeps_the_last_membership() {
    assert_eq!(after("abc", &[deleting(up('a')), deleting(up('b'))]), None);
    assert_eq!(after("abc", &[]), None);
    assert_eq!(after("abc", &[with('c', SILENT)]), None, "a membership of the silent alone could never be added to");
}

#[test]
fn a_member_that_does_not_answer_is_dropped_only_once_it_is_overdue() {
    for contact in [Contact::Untried, Contact::Silent { overdue: false }, Contact::Refusing { overdue: false }] {
        assert_eq!(after("abc", &[up('a'), up('b'), with('c', contact)]), None);
    }
    for contact in [SILENT, REFUSING] {
        assert_eq!(after("abc", &[up('a'), up('b'), with('c', contact)]).unwrap(), "ab");
    }
    assert_eq!(after("ab", &[up('a'), up('b'), up('c')]).unwrap(), "abc", "and rejoins when it answers");
}

#[test]
fn a_member_that_has_exited_is_dropped_at_once_unless_it_answers_again_or_is_yet_to_be_asked() {
    for contact in [Contact::Refusing { overdue: false }, Contact::Silent { overdue: false }] {
        assert_eq!(after("abc", &[up('a'), up('b'), exited(with('c', contact))]).unwrap(), "ab");
    }
    assert_eq!(after("abc", &[up('a'), up('b'), exited(up('c'))]), None);
    assert_eq!(after("abc", &[up('a'), up('b'), exited(with('c', Contact::Untried))]), None);
    assert_eq!(after("abc", &[up('a'), exited(with('b', REFUSING)), exited(with('c', REFUSING))]), None);
}

#[test]
fn a_member_that_is_held_back_joins_only_a_ring_in_which_nobody_else_would_serve() {
    let held_back = || Observation { held_back: Some(Duration::from_secs(10)), ..up('b') };
    assert_eq!(after("a", &[up('a'), held_back()]), None);
    assert_eq!(after("a", &[deleting(up('a')), held_back()]).unwrap(), "b");
}

#[test]
fn a_member_whose_app_is_down_leaves_while_half_of_the_pods_are_healthy_members() {
    assert_eq!(after("abc", &[up('a'), up('b'), app_down('c')]).unwrap(), "ab");
    assert_eq!(after("abcd", &[up('a'), up('b'), app_down('c'), app_down('d')]).unwrap(), "ab");
    assert_eq!(after("abc", &[up('a'), app_down('b'), app_down('c')]), None);
    assert_eq!(after("ab", &[up('a'), app_down('b'), app_down('c')]), None, "nor one after the other");
    assert_eq!(after("a", &[app_down('a')]), None);
    assert_eq!(after("ab", &[up('a'), deleting(app_down('b')), app_down('c')]).unwrap(), "a", "a rollout goes on");
}

#[test]
fn half_of_the_members_may_drop_the_silent_and_less_may_not() {
    assert_eq!(after("abcd", &[up('a'), up('b'), with('c', SILENT), with('d', SILENT)]).unwrap(), "ab");
    assert_eq!(after("abc", &[up('a'), with('b', SILENT), with('c', SILENT)]), None);
    assert_eq!(after("abc", &[up('a'), with('b', REFUSING), with('c', REFUSING)]), None);
}

#[test]
fn less_than_half_drops_a_deleted_pod_only_when_it_is_known_to_be_gone() {
    for contact in [SILENT, REFUSING] {
        assert_eq!(after("abc", &[up('a'), deleting(with('b', contact.clone())), deleting(with('c', contact))]), None);
    }
    assert_eq!(after("abc", &[up('a'), with('b', SILENT)]).unwrap(), "ab");
}

#[test]
fn the_silent_are_not_dropped_while_they_could_be_a_quorum_of_the_membership_that_they_hold() {
    let cut_off = |name| Observation { confirmed: Some(Arc::new(membership("abc"))), ..with(name, SILENT) };
    assert_eq!(after("abcde", &[up('a'), cut_off('b'), cut_off('c'), up('d'), up('e')]), None);
    assert_eq!(after("abcde", &[up('a'), up('b'), cut_off('c'), up('d'), up('e')]).unwrap(), "abde");
}

#[test]
fn nobody_is_added_while_most_members_are_unreachable() {
    assert_eq!(after("abc", &[up('a'), with('b', SILENT), with('c', Contact::Untried), up('d')]), None);
    assert_eq!(after("abc", &[up('a'), with('b', REFUSING), with('c', REFUSING), up('d')]), None);
    assert_eq!(after("abc", &[up('d')]).unwrap(), "d");
}

#[test]
fn a_rollout_can_replace_the_members_of_a_ring_in_which_most_keep_crashing() {
    let mut pods: Vec<_> = "abcde".chars().map(|name| exited(with(name, REFUSING))).collect();
    let mut last = membership("abcde");
    for (index, name) in ('a'..='e').rev().enumerate() {
        pods.remove(4 - index);
        last = next_membership(&id(), &last, &pods, 0).unwrap_or(last);
        pods.push(moved(up(name)));
        last = next_membership(&id(), &last, &pods, 0).unwrap_or(last);
        assert!(moved(up(name)).is_in(&last), "the rollout waits for {name}");
    }
}

#[test]
fn a_new_pod_under_a_members_name_is_a_new_membership() {
    let next = next_membership(&id(), &membership("ab"), &[up('a'), moved(up('b'))], 0).unwrap();
    assert_eq!(next.member("b").unwrap().ip, moved(up('b')).pod.ip);
    assert_eq!(after("ab", &[up('a'), moved(with('b', Contact::Untried))]).unwrap(), "a");
}

#[test]
fn a_zone_that_cannot_be_looked_up_any_more_is_kept() {
    let mut last = membership("a");
    last.members[0].zone = Some("z1".into());
    assert_eq!(next_membership(&id(), &last, &[up('a')], 0), None);
}

proptest! {
    /// The far side falls silent or is rejected, and keeps the first membership. Meanwhile Kubernetes adds pods, deletes
    /// them on both sides, and reports exits that are long over and apps that are down.
    #[test]
    fn the_two_sides_of_a_partition_are_never_both_a_quorum(
        near in 0..4_usize,
        far in 1..4_usize,
        events in prop::collection::vec((0..6, 0..10_usize), 0..30),
    ) {
        let names: Vec<char> = ('a'..='j').collect();
        let first = membership(&names[..near + far].iter().collect::<String>());
        let cut_off = |name: &char| Observation {
            confirmed: Some(Arc::new(first.clone())),
            ..with(*name, Contact::Silent { overdue: false })
        };
        let mut pods: Vec<_> = names[..far].iter().map(cut_off).chain(names[far..].iter().copied().map(up)).collect();
        pods[far + near..].iter_mut().for_each(|spare| spare.pod.apps_ready = false);

        let mut last = first.clone();
        for (event, index) in events {
            match event {
                0 => pods[index].pod.deleting = true,
                1 if index < far => pods[index].contact = SILENT,
                2 if index < far => pods[index].contact = REFUSING,
                3 => pods[index].pod.exited = true,
                4 => {
                    pods[index].pod.apps_ready = false;
                    pods[index].app_down = true;
                }
                _ => {
                    pods[index].pod.apps_ready = true;
                    pods[index].app_down = false;
                }
            }
            last = next_membership(&id(), &last, &pods, 0).unwrap_or(last);
            let near_now = names[far..].iter().filter(|name| last.member(&name.to_string()).is_some()).count();
            prop_assert!(far <= near || 2 * near_now <= last.members.len(), "{last:?}");
        }
    }
}
