//! Schedules in which one member is lost at a time, and the ring must go on as if nothing had happened.

use std::time::Duration;

use peerfill_e2e::history::Asked;

use crate::machines::{Ending, Ways};
use crate::operator::{Operator, Patience};
use crate::traffic;
use crate::world::{CLIENT, Workload};
use crate::writes::Loss;

const PAUSE_AFTER_A_CRASH: Duration = Duration::from_millis(2500);
const PAUSE_AFTER_SILENCE: Duration = Duration::from_secs(5);
/// Until the next heartbeat, and its time-out.
const TIME_TO_FIND_A_CRASH: Duration = Duration::from_millis(600);
const TIME_TO_FIND_SILENCE: Duration = Duration::from_millis(1600);

/// A member of a settled ring is lost, the operator acts as soon as a real one would, and then the member returns.
pub(crate) async fn fail_over(operator: &mut Operator) -> Result<(), String> {
    let world = operator.world();
    operator.settle().await?;
    // Writes that began before the last epoch have ended.
    world.pause(500..1000).await;
    let members = operator.in_ring();
    let Some(member) = world.pick(members.clone()).filter(|_| members.len() > 1) else { return Ok(()) };
    let began = world.now();
    let (found_in, longest_pause) = match world.number(0..7) {
        way @ 0..3 => {
            world.end(&member, Ending::Exit);
            world.pause(0..1500).await;
            if way == 0 {
                operator.start(&member);
            } else {
                operator.exited.insert(member.clone());
                assert!(operator.look(Patience::Lasts), "the operator has kept a member that has exited");
            }
            (TIME_TO_FIND_A_CRASH, PAUSE_AFTER_A_CRASH)
        }
        way @ 3..6 => {
            match way {
                3 => world.process(&member).unwrap().scheduler.freeze(),
                4 => world.cut_off(&[&member]),
                _ => world.end(&member, Ending::PowerCut),
            }
            world.note(format_args!("{member} falls silent"));
            world.pause(3000..4000).await;
            assert!(operator.look(Patience::IsOver), "the operator has kept a silent member");
            (TIME_TO_FIND_SILENCE, PAUSE_AFTER_SILENCE)
        }
        _ => {
            let time = restart_behind_a_firewall(operator, &member).await?;
            (Duration::ZERO, time + PAUSE_AFTER_A_CRASH)
        }
    };
    world.pause(2500..5000).await;
    world.heal();
    match world.process(&member) {
        Some(process) => process.scheduler.thaw(),
        None => operator.start(&member),
    }
    world.pause(0..1000).await;
    operator.look(Patience::Lasts);
    let settled = end_outage(operator, began).await;
    world.writes.lock().note_loss(Loss { member, time: began..world.now(), found_in, longest_pause });
    settled
}

/// A warm restart, whose new process is rejected for a while. Returns when that is over, and how long it took.
async fn restart_behind_a_firewall(operator: &mut Operator, member: &str) -> Result<Duration, String> {
    let world = operator.world();
    operator.wanted.remove(member);
    assert!(operator.look(Patience::Lasts));
    world.stop(member);
    operator.settle().await?;
    let time = Duration::from_millis(world.number(100..5000));
    world.reject(member, world.pick([Ways::Outgoing, Ways::Both]).unwrap(), time);
    operator.start(member);
    operator.wanted.insert(member.to_owned());
    assert!(operator.look(Patience::Lasts));
    // The new member cannot pass the membership on.
    world.processes().iter().for_each(|process| drop(process.node.admin.offer(operator.membership().clone())));
    tokio::time::sleep(time).await;
    Ok(time)
}

/// Any process dies, whatever is moving. It is restarted, or the ring goes on without it.
pub(crate) async fn crash_at_any_moment(operator: &mut Operator) -> Result<(), String> {
    let world = operator.world();
    // A ring of one has one copy of each key, and so has the next until it has settled.
    if operator.fewest_since_settled() < 2 || world.chance(0.3) {
        operator.settle().await?;
    }
    let running = world.processes().into_iter().map(|process| process.node.api.name().to_owned());
    let victim = world.pick(running.filter(|name| name != CLIENT));
    let Some(victim) = victim.filter(|_| operator.fewest_since_settled() > 1) else { return Ok(()) };
    let began = world.now();
    let was_settled = operator.is_settled();
    // One of two members has no quorum while the other is silent, and cannot trust its data once that has restarted.
    world.crash(&victim, if operator.fewest_since_settled() > 2 { 0.5 } else { 0.0 });
    // Often it is back before the near leases that it granted are over.
    world.pause(if world.chance(0.5) { 0..50 } else { 0..4000 }).await;
    if world.chance(0.5) {
        operator.look(Patience::IsOver);
    }
    if operator.in_ring().contains(&victim) {
        operator.start(&victim);
    }
    // In a settled ring, the fallback owner has the copy.
    if was_settled { operator.settle().await } else { end_outage(operator, began).await }
}

/// Reads every key once the ring has settled, before a later write can hide that one was lost.
async fn end_outage(operator: &Operator, began: Duration) -> Result<(), String> {
    let world = operator.world();
    let settled = operator.settle().await;
    world.history.lock().outages.push(began..world.now());
    world.pause(1..2).await;
    if world.workload != Workload::Rmws {
        let client = world.process(CLIENT).unwrap();
        let written = traffic::keys().filter(|key| !peerfill_e2e::history::is_loaded(key));
        futures_util::future::join_all(written.map(|key| traffic::perform(&world, &client, key, Asked::Get))).await;
    }
    settled
}
