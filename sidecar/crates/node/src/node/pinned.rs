//! Locks and limits for callers' keys. Each keeps its state in a pinned group, in the slot of the caller's key.

use std::sync::Arc;

use peerfill_crds::RateLimit;
use peerfill_store::failure::Failure;
use peerfill_store::key::{GroupId, Key};
use ring::digest::{Context, SHA256};

use super::Node;
use crate::command::{KeyCommand, Reply};
use crate::rmw::{Allowance, LockAction, LockReply, LockRmw, Rmw, Secret};

/// The high half of the hash of a slot's locks.
const LOCKS_HASH: u64 = 0x4c4f_434b << 32;

/// Sets apart the names of one key. The numbers are part of the peer protocol.
#[derive(Clone, Copy)]
pub enum Limited {
    Key = 1,
    ProxyCaller = 2,
}

impl Node {
    /// No caller can find two keys with one of these.
    fn digest(&self, key: &Key<'_>, purpose: [u8; 2]) -> [u8; 16] {
        let mut digest = Context::new(&SHA256);
        for part in [&purpose[..], self.groups().get(key.group).name.as_bytes(), b"/", &key.bytes] {
            digest.update(part);
        }
        digest.finish().as_ref().first_chunk().copied().unwrap_or_default()
    }

    async fn edit_pinned(self: &Arc<Self>, group: GroupId, hash: u64, name: &[u8], rmw: Rmw) -> Result<Reply, Failure> {
        let key = Key { hash, group, bytes: [&hash.to_le_bytes(), name].concat().into() };
        self.follow(&key, &KeyCommand::rmw(&key.bytes, rmw)).await
    }

    pub async fn lock(
        self: &Arc<Self>,
        key: &Key<'_>,
        secret: Secret,
        action: LockAction,
    ) -> Result<LockReply, Failure> {
        let rmw = Rmw::Lock(LockRmw { name: self.digest(key, [0, 0]), secret, action });
        let hash = LOCKS_HASH | self.slot_of(key).index() as u64;
        let outcome = self.edit_pinned(GroupId::LOCKS, hash, &[], rmw).await.and_then(|reply| match reply {
            Reply::Lock(reply) => Ok(reply),
            _ => Err(Failure::unfitting_reply()),
        });
        self.metrics.count_lock(&outcome);
        outcome
    }

    /// For a lock that may have been granted, though its caller is told otherwise.
    pub fn abandon_lock(self: &Arc<Self>, key: &Key<'static>, secret: Secret) {
        let key = key.clone();
        self.spawn(|node| async move { drop(node.lock(&key, secret, LockAction::Release).await) });
    }

    /// Takes one request from the key's allowance, if there is one.
    pub async fn limit(self: &Arc<Self>, key: &Key<'_>, what: Limited, rate: RateLimit) -> Result<Allowance, Failure> {
        let name = self.digest(key, [what as u8, rate.algorithm() as u8]);
        let hash = (u128::from_le_bytes(name) as u64) << 16 | self.slot_of(key).index() as u64;
        let outcome = self.edit_pinned(GroupId::LIMITS, hash, &name, Rmw::Limit(rate.into())).await;
        let outcome = outcome.and_then(|reply| match reply {
            Reply::Allowance(allowance) => Ok(allowance),
            _ => Err(Failure::unfitting_reply()),
        });
        self.metrics.count_limit(&outcome);
        outcome
    }
}
