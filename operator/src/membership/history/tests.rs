use peerfill_crds::NodeStatus;

use super::*;
use crate::cluster::ClusterId;
use crate::membership::{Contact, next_membership};
use crate::pods::MemberPod;

/// Three pods under the real rule, with a leader and a standby that see the same. The tests do things to `c`.
struct Ring {
    c: Observation,
    membership: Membership,
    leader: History,
    standby: History,
    announced: Vec<String>,
    now: Instant,
}

fn up(name: &str) -> Observation {
    let pod = MemberPod { name: name.into(), apps_ready: true, ..MemberPod::default() };
    Observation { pod, contact: Contact::Answering(NodeStatus::default()), ..Observation::default() }
}

impl Ring {
    fn new() -> Self {
        let mut ring = Self {
            c: up("c"),
            membership: Membership::default(),
            leader: History::default(),
            standby: History::default(),
            announced: Vec::new(),
            now: Instant::now(),
        };
        ring.run(1);
        ring
    }

    fn pods(&self) -> [Observation; 3] {
        [up("a"), up("b"), self.c.clone()]
    }

    fn observe(&mut self) {
        let pods = self.pods();
        let events = self.leader.update(&self.membership, &pods, true, self.now);
        self.announced.extend(events.iter().map(MemberEvent::to_string));
        assert_eq!(self.standby.update(&self.membership, &pods, false, self.now), []);
    }

    /// A round of the publisher's each second.
    fn run(&mut self, seconds: u64) {
        let id = ClusterId { namespace: "shop".into(), name: "catalog".into() };
        for _ in 0..seconds {
            self.observe();
            let pods = self.pods().map(|seen| self.leader.complete(seen, self.now));
            if let Some(next) = next_membership(&id, &self.membership, &pods, 0) {
                self.membership = next;
            }
            self.observe();
            self.now += Duration::from_secs(1);
        }
    }

    fn lists_c(&self) -> bool {
        self.membership.member("c").is_some()
    }

    fn seconds_until_listed(&mut self) -> u64 {
        let is_listed = |_: &u64| {
            self.run(1);
            self.lists_c()
        };
        (0..1000).find(is_listed).expect("it is never listed")
    }

    fn crash_and_restart(&mut self) {
        self.c.pod.exited = true;
        self.c.contact = Contact::Refusing { overdue: false };
        self.run(1);
        assert!(!self.lists_c());
        self.c.pod.exited = false;
        self.c.pod.restarts += 1;
        self.c.contact = up("c").contact;
    }

    fn delay_after_a_crash(&mut self) -> u64 {
        self.crash_and_restart();
        self.seconds_until_listed()
    }

    fn replace_leader(&mut self) {
        self.leader = std::mem::take(&mut self.standby);
    }
}

#[test]
fn the_delay_begins_with_the_second_drop_doubles_up_to_a_bound_and_is_forgotten() {
    let mut ring = Ring::new();
    let delays: Vec<_> = (0..40).map(|_| ring.delay_after_a_crash()).collect();
    assert_eq!(delays[..8], [0, 10, 20, 40, 80, 160, 300, 300]);
    assert_eq!(delays[39], 300);
    ring.run(600);
    assert_eq!(ring.delay_after_a_crash(), 0);
}

#[test]
fn a_member_that_keeps_crashing_stays_out_and_is_announced_no_more() {
    let mut ring = Ring::new();
    ring.delay_after_a_crash();
    ring.crash_and_restart();
    let epoch = ring.membership.epoch;
    for _ in 0..20 {
        ring.run(8);
        ring.crash_and_restart();
    }
    assert_eq!(ring.membership.epoch, epoch);
    assert_eq!(ring.announced, ["c exited", "c is back in the ring", "c exited"]);
}

#[test]
fn a_member_that_keeps_falling_silent_is_delayed_too() {
    let mut ring = Ring::new();
    for delay in [0, 10] {
        ring.c.contact = Contact::Silent { overdue: true };
        ring.run(5);
        ring.c = up("c");
        assert_eq!(ring.seconds_until_listed(), delay);
    }
    assert_eq!(ring.announced, ["c stopped answering", "c is back in the ring"].repeat(2));
}

#[test]
fn a_warm_restart_is_no_loss_and_is_never_delayed() {
    let mut ring = Ring::new();
    for _ in 0..3 {
        ring.c.contact = Contact::Answering(NodeStatus { stopping: true, ..NodeStatus::default() });
        ring.run(1);
        assert_eq!(ring.delay_after_a_crash(), 0);
    }
    assert!(ring.announced.is_empty(), "{:?}", ring.announced);
}

#[test]
fn a_new_pod_is_not_delayed_and_ends_the_loss_of_the_last() {
    let mut ring = Ring::new();
    ring.delay_after_a_crash();
    ring.crash_and_restart();
    ring.c.pod.uid = "new".into();
    assert_eq!(ring.seconds_until_listed(), 0);
    assert_eq!(ring.announced, ["c exited", "c is back in the ring"].repeat(2));
}

#[test]
fn a_restart_between_two_probes_is_announced_and_the_late_report_of_a_known_one_is_not() {
    let mut ring = Ring::new();
    ring.c.pod.restarts += 1;
    ring.run(10);
    ring.crash_and_restart();
    ring.c.pod.restarts -= 1;
    ring.run(2);
    ring.c.pod.restarts += 1;
    ring.run(1);
    assert_eq!(ring.announced, ["c exited", "c is back in the ring"].repeat(2));
}

#[test]
fn a_new_leader_goes_on_with_the_delay_and_does_not_announce_the_loss_again() {
    let mut ring = Ring::new();
    ring.delay_after_a_crash();
    ring.crash_and_restart();
    ring.run(4);
    ring.replace_leader();
    assert_eq!(ring.seconds_until_listed(), 6);
    assert_eq!(ring.announced, ["c exited", "c is back in the ring"].repeat(2));
}

#[test]
fn a_member_that_was_lost_with_the_leader_is_announced_by_the_next() {
    let mut ring = Ring::new();
    ring.c.contact = Contact::Silent { overdue: true };
    let pods = ring.pods();
    ring.standby.update(&ring.membership, &pods, false, ring.now);
    ring.replace_leader();
    ring.run(2);
    assert_eq!(ring.announced, ["c stopped answering"]);
}

#[test]
fn a_member_leaves_once_its_app_has_been_unready_for_three_seconds_and_is_delayed_the_second_time() {
    let mut ring = Ring::new();
    for delay in [0, 10] {
        for (apps_ready, seconds) in [(false, 3), (true, 1), (false, 3)] {
            ring.c.pod.apps_ready = apps_ready;
            ring.run(seconds);
            assert!(ring.lists_c());
        }
        ring.run(1);
        assert!(!ring.lists_c());
        ring.c.pod.apps_ready = true;
        assert_eq!(ring.seconds_until_listed(), delay);
    }
    let left = format!("c {}", LossCause::AppNotReady.words());
    assert_eq!(ring.announced, [left.as_str(), "c is back in the ring"].repeat(2));
}

#[test]
fn a_pod_that_has_gone_is_forgotten() {
    let mut ring = Ring::new();
    ring.leader.update(&ring.membership, &[up("a")], true, ring.now + FORGET_AFTER);
    assert_eq!(ring.leader.0.keys().collect::<Vec<_>>(), ["a"]);
}
