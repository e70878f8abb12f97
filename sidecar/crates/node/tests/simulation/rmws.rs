//! Callers of locks, counters and limits, and the rules that their answers must keep.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::{Algorithm, Membership, RateLimit, Span};
use peerfill_e2e::history::{Increment, Told, is_linearizable_counter};
use peerfill_node::api::{Lock, OnKey, TakeAllowance};
use peerfill_node::command::{KeyCommand, Reply};
use peerfill_node::rmw::{LockAction, LockReply, Rmw, Secret};
use peerfill_node::{Limited, Node};
use peerfill_store::failure::{Failure, FailureKind};

use crate::process::Process;
use crate::schedule::Kind;
use crate::traffic::{key_at, told};
use crate::world::World;

/// Of each kind.
const KEYS: usize = 6;
const LIMIT: u32 = 12;

#[derive(Default)]
pub(crate) struct Rmws {
    holds: Vec<Hold>,
    /// When so many members had died that the ring may have forgotten its locks.
    wipes: Vec<Duration>,
    /// `None` for one that was refused.
    counts: [Vec<Option<Increment>>; KEYS],
    /// What was left, or `None` for a denial.
    allowances: [Vec<Option<u32>>; KEYS],
    failures: Vec<Failure>,
    /// Holders that were told, inside their TTL, that they held nothing.
    lost_early: usize,
    secrets: u128,
}

/// A caller's belief that it has a lock.
#[derive(Debug)]
struct Hold {
    key: usize,
    fencing_token: u64,
    asked: Duration,
    from: Duration,
    until: Duration,
}

/// `None` if the caller gets no answer.
async fn call<T: Send + 'static, F>(world: &Arc<World>, key: usize, ask: impl FnOnce(Arc<Node>) -> F) -> Option<T>
where
    F: Future<Output = Result<T, Failure>> + Send + 'static,
{
    let process = world.pick(world.processes().into_iter().filter(|process| !process.apps.has_begun()))?;
    let api = &process.node.api;
    let owner = api.owner_of(&key_at(&process.node, &format!("edited{key}")));
    let place = world.writes.lock().begin(api.name(), owner, world.now());
    let asking = ask(process.node.clone());
    let world = world.clone();
    let outcome = process.run(async move {
        let outcome = asking.await;
        let told = outcome.as_ref().map_or_else(|failure| told(Err(failure.clone())), |_| Told::Done);
        world.writes.lock().end(place, told, world.now());
        outcome.map_err(|failure| world.rmws.lock().failures.push(failure)).ok()
    });
    tokio::time::timeout(Duration::from_secs(4), outcome).await.ok().flatten().flatten()
}

/// It notes the answer itself, since that may come after the caller has left.
async fn count(world: Arc<World>, node: Arc<Node>, key: usize) -> Result<(), Failure> {
    let name = format!("edited{key}");
    let began = world.now();
    let place = world.rmws.lock().counts[key].len();
    world.rmws.lock().counts[key].push(Some(Increment { began, answer: None }));
    let command = KeyCommand::rmw(name.as_bytes(), Rmw::Count { delta: 1, ttl: None });
    let outcome = node.api.execute(OnKey(&key_at(&node, &name), command)).await;
    world.note(format_args!("{name} is counted at {} from {began:?}: {outcome:?}", node.api.name()));
    world.rmws.lock().counts[key][place] = match &outcome {
        Ok(Reply::Counted(sum)) => Some(Increment { began, answer: Some((world.now(), *sum as u64)) }),
        Err(failure) if failure.kind != FailureKind::OutcomeUnknown => None,
        _ => Some(Increment { began, answer: None }),
    };
    outcome.map(drop)
}

pub(crate) async fn call_forever(world: Arc<World>) {
    loop {
        world.pause(0..60).await;
        let key = world.number(0..KEYS as u64) as usize;
        let name = format!("edited{key}");
        match world.number(0..5) {
            0 => _ = call(&world, key, |node| count(world.clone(), node, key)).await,
            1 => {
                let algorithm = Some([Algorithm::TokenBucket, Algorithm::SlidingWindow][key % 2]);
                let rate = RateLimit { limit: LIMIT, window: Span(Duration::from_secs(1 << 20)), algorithm };
                let ask = |node: Arc<Node>| async move {
                    node.api.execute(TakeAllowance { key: &key_at(&node, &name), of: Limited::Key, rate }).await
                };
                let left = call(&world, key, ask).await.map(|it| it.retry_in.is_none().then_some(it.remaining));
                world.rmws.lock().allowances[key].extend(left);
            }
            _ => _ = hold_a_lock(&world, key).await,
        }
    }
}

async fn hold_a_lock(world: &Arc<World>, key: usize) -> Option<()> {
    world.rmws.lock().secrets += 1;
    let secret = Secret(world.rmws.lock().secrets.to_le_bytes());
    let asked = world.now();
    let ttl = Duration::from_millis(world.number(if world.chance(0.7) { 50..1000 } else { 1000..9000 }));
    let ask = |action| {
        call(world, key, move |node| async move {
            node.api.execute(Lock { key: &key_at(&node, &format!("edited{key}")), secret, action }).await
        })
    };
    let LockReply::Granted { fencing_token } = ask(LockAction::Acquire(ttl)).await? else { return None };
    let place = world.rmws.lock().holds.len();
    world.note(format_args!("lock {key} is held as #{place} for {ttl:?} from {asked:?}, with {fencing_token}"));
    world.rmws.lock().holds.push(Hold { key, fencing_token, asked, from: world.now(), until: asked + ttl });
    // One that leaves here goes on believing until its TTL is over.
    while world.chance(0.8) {
        world.pause(0..200).await;
        let asked = world.now();
        let is_done = world.chance(0.6);
        let until = world.rmws.lock().holds[place].until;
        if is_done {
            world.rmws.lock().holds[place].until = until.min(asked);
        }
        let reply = ask(if is_done { LockAction::Release } else { LockAction::Extend(ttl) }).await?;
        world.note(format_args!("#{place} is told {reply:?}"));
        let mut rmws = world.rmws.lock();
        if !matches!(reply, LockReply::Granted { .. }) {
            rmws.lost_early += usize::from(reply == LockReply::Refused && world.now() < until);
            break;
        }
        rmws.holds[place].until = asked + ttl;
    }
    Some(())
}

/// A member that has yet to take over its slots may have heard of no lock.
fn is_informed(world: &World, name: &str) -> bool {
    world.process(name).is_some_and(|process| process.node.api.readiness(peerfill_node::Readiness::Member).is_ok())
}

/// A lock is known to a quorum of the members that were running, so it is at risk once no quorum is left.
pub(crate) fn note_end(world: &World, ended: &Process) {
    let processes = world.processes();
    let own = ended.node.api.view();
    let has_handed_over = ended.told_to_stop.is_cancelled() && !own.in_ring && ended.node.admin.status().settled;
    let lacks_a_quorum = |process: &Process| {
        let members = process.node.api.view().ring.membership().members.clone();
        members.iter().filter(|member| is_informed(world, &member.name)).count() * 2 <= members.len()
    };
    if !has_handed_over && processes.iter().map(|it| &**it).chain([ended]).any(lacks_a_quorum) {
        note_wipe(world);
    }
}

/// A member that a membership drops for its silence is lost too, with what it alone has heard.
pub(crate) fn note_membership(world: &World, membership: &Membership, before: &Membership) {
    let is_left = |name: &str| membership.member(name).is_some() || world.answers_operator(name);
    let (left, lost): (Vec<_>, Vec<_>) = before.members.iter().map(|it| &*it.name).partition(|name| is_left(name));
    if lost.into_iter().any(|name| is_informed(world, name)) && !left.into_iter().any(|name| is_informed(world, name)) {
        note_wipe(world);
    }
}

pub(crate) fn note_wipe(world: &World) {
    world.note("locks may be forgotten");
    world.rmws.lock().wipes.push(world.now());
}

impl Rmws {
    pub(crate) fn count(&self) -> usize {
        self.holds.len() + self.counts.iter().map(Vec::len).chain(self.allowances.iter().map(Vec::len)).sum::<usize>()
    }

    pub(crate) fn check(&self, kind: Kind, copies: usize) -> Result<(), String> {
        self.check_locks()?;
        for (key, counts) in self.counts.iter().enumerate() {
            if !is_linearizable_counter(&counts.iter().flatten().copied().collect::<Vec<_>>()) {
                return Err(format!("the counter edited{key} is not linearizable"));
            }
        }
        if kind == Kind::Planned || kind.has_one_fault_at_a_time() && copies > 1 {
            self.check_nothing_is_lost(kind == Kind::Planned)?;
        }
        if kind == Kind::Planned
            && let Some(failure) = self.failures.first()
        {
            return Err(format!("a read-modify-write failed: {failure}"));
        }
        Ok(())
    }

    fn check_locks(&self) -> Result<(), String> {
        for (place, first) in self.holds.iter().enumerate() {
            let wiped = self.wipes.iter().find(|wipe| **wipe >= first.asked);
            let is_bound = |later: &&Hold| later.key == first.key && wiped.is_none_or(|wiped| later.from < *wiped);
            for later in self.holds[place + 1..].iter().filter(is_bound) {
                if later.from < first.until.min(later.until) {
                    return Err(format!("two holders overlap: {first:?} and {later:?}"));
                }
                if later.asked > first.from && later.fencing_token <= first.fencing_token {
                    return Err(format!("a fencing token fell: {later:?} follows {first:?}"));
                }
            }
        }
        Ok(())
    }

    /// Unless every caller was answered, some steps may have been taken that nobody heard of.
    fn check_nothing_is_lost(&self, is_all_heard: bool) -> Result<(), String> {
        if self.lost_early > 0 || self.failures.iter().any(|failure| failure.message.contains("were lost")) {
            return Err("a lock was lost".to_owned());
        }
        // The callers are stopped in the middle of their last requests.
        let unheard = if is_all_heard { crate::schedule::CALLERS } else { usize::MAX };
        for counts in &self.counts {
            let counts: Vec<_> = counts.iter().flatten().filter_map(|it| Some(it.answer?.1)).collect();
            let distinct = BTreeSet::from_iter(&counts);
            if distinct.len() < counts.len()
                || distinct.last().is_some_and(|last| **last as usize - counts.len() > unheard)
            {
                return Err(format!("increments do not add up: {counts:?}"));
            }
        }
        for answers in &self.allowances {
            let allowed = answers.iter().flatten().count();
            let distinct = BTreeSet::from_iter(answers.iter().flatten());
            if distinct.len() < allowed || answers.contains(&None) && LIMIT as usize - allowed > unheard {
                return Err(format!("a limit is not exact: {answers:?}"));
            }
        }
        Ok(())
    }
}
