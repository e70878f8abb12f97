//! Locks and rate limits on callers' keys. Each keeps its state in a non-evictable group, in the slot of the caller's key.

use ::ring::digest::{Context, SHA256};
use peerfill_crds::RateLimit;
use peerfill_store::failure::Failure;
use peerfill_store::key::{GroupId, Key};

use super::router::Router;
use crate::command::{KeyCommand, Outcome, Reply};
use crate::env::Env;
use crate::failover::FailoverWait;
use crate::rmw::{Allowance, LockAction, LockReply, LockRmw, Rmw, Secret};

/// The high half of the hash of a slot's locks.
const LOCKS_HASH: u64 = 0x4c4f_434b << 32;

/// Sets apart the limits of one key. The numbers are part of the peer protocol.
#[derive(Clone, Copy)]
pub enum Limited {
    Key = 1,
    ProxyCaller = 2,
}

pub(crate) async fn lock(
    router: &Router,
    key: &Key<'_>,
    secret: Secret,
    action: LockAction,
) -> Result<LockReply, Failure> {
    let env = &router.env;
    let rmw = Rmw::Lock(LockRmw { name: digest(env, key, [0, 0]), secret, action });
    let hash = LOCKS_HASH | env.slot_of(key).index() as u64;
    let wait = router.failover.wait_for(key.group, None);
    let outcome = modify(router, wait, GroupId::LOCKS, hash, &[], rmw).await.and_then(|reply| match reply {
        Reply::Lock(reply) => Ok(reply),
        _ => Err(Failure::unfitting_reply()),
    });
    env.metrics.outcomes.count_lock(&outcome);
    outcome
}

/// Takes one request from the key's allowance, if there is one.
pub(crate) async fn limit(
    router: &Router,
    key: &Key<'_>,
    what: Limited,
    rate: RateLimit,
) -> Result<Allowance, Failure> {
    let env = &router.env;
    let name = digest(env, key, [what as u8, rate.algorithm() as u8]);
    let hash = (u128::from_le_bytes(name) as u64) << 16 | env.slot_of(key).index() as u64;
    let wait = match what {
        Limited::Key => router.failover.wait_for(key.group, None),
        Limited::ProxyCaller => router.failover.no_wait(),
    };
    let outcome = modify(router, wait, GroupId::LIMITS, hash, &name, Rmw::Limit(rate.into())).await;
    let outcome = outcome.and_then(|reply| match reply {
        Reply::Allowance(allowance) => Ok(allowance),
        _ => Err(Failure::unfitting_reply()),
    });
    env.metrics.outcomes.count_limit(&outcome);
    outcome
}

/// No caller can find two keys with one of these.
fn digest(env: &Env, key: &Key<'_>, purpose: [u8; 2]) -> [u8; 16] {
    let mut digest = Context::new(&SHA256);
    for part in [&purpose[..], env.groups().get(key.group).name.as_bytes(), b"/", &key.bytes] {
        digest.update(part);
    }
    digest.finish().as_ref().first_chunk().copied().unwrap_or_default()
}

async fn modify(router: &Router, wait: FailoverWait<'_>, group: GroupId, hash: u64, name: &[u8], rmw: Rmw) -> Outcome {
    let key = Key { hash, group, bytes: [&hash.to_le_bytes(), name].concat().into() };
    router.route_with(&key, &KeyCommand::rmw(&key.bytes, rmw), wait).await
}
