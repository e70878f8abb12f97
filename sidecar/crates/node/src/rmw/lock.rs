//! All the locks of a slot are one entry, so that where it is present, a lock that it lacks is known to be free.
//!
//! ```text
//! entry = (name (16), secret (16), microseconds from the lock's end to the entry's (8))...
//! ```

use std::fmt;
use std::time::Duration;

use peerfill_store::failure::FailureKind;
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use super::decision::{Decision, RmwInput};
use super::reply::{LockReply, RmwReply};

pub const LONGEST_LOCK: Duration = Duration::from_secs(3600);
/// The entry outlasts its locks by this, and so outlasts what other members have heard of them.
const LINGERS: Duration = Duration::from_secs(5);
/// So that the entry stays small enough to be inline.
const MOST_IN_A_SLOT: usize = 96;
const HELD_BYTES: usize = 40;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Secret(pub [u8; 16]);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LockRmw {
    /// A digest of the group and the key.
    pub name: [u8; 16],
    pub secret: Secret,
    pub action: LockAction,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockAction {
    /// Its holder may acquire it again, so that a request whose answer was lost can be repeated.
    Acquire(Duration),
    Extend(Duration),
    Release,
}

impl LockAction {
    pub fn ttl(self) -> Option<Duration> {
        match self {
            Self::Acquire(ttl) | Self::Extend(ttl) => Some(ttl.min(LONGEST_LOCK)),
            Self::Release => None,
        }
    }
}

struct Held {
    name: [u8; 16],
    secret: [u8; 16],
    left: Duration,
}

impl Held {
    /// `None` if it has ended.
    fn read(bytes: &[u8; HELD_BYTES], entry_left: Duration) -> Option<Self> {
        let (name, rest) = bytes.split_first_chunk()?;
        let (secret, short_by) = rest.split_first_chunk()?;
        let left = entry_left.saturating_sub(Duration::from_micros(u64::from_le_bytes(short_by.try_into().ok()?)));
        (!left.is_zero()).then_some(Self { name: *name, secret: *secret, left })
    }

    fn bytes(&self, entry_left: Duration) -> impl Iterator<Item = u8> {
        let short_by = entry_left.saturating_sub(self.left).as_micros() as u64;
        self.name.into_iter().chain(self.secret).chain(short_by.to_le_bytes())
    }
}

impl LockRmw {
    pub(super) fn decide(&self, input: &RmwInput<'_>) -> Decision {
        let (state, mut entry_left) = input.kept().unwrap_or_default();
        let mut locks: Vec<_> = state.as_chunks().0.iter().filter_map(|bytes| Held::read(bytes, entry_left)).collect();
        let held = locks.iter().position(|lock| lock.name == self.name).map(|place| locks.swap_remove(place));
        let may_go_on = match held {
            Some(held) => held.secret.ct_eq(&self.secret.0).into(),
            None => matches!(self.action, LockAction::Acquire(_)),
        };
        let reply = match self.action.ttl() {
            _ if !may_go_on => return Decision::Leave(Ok(RmwReply::Lock(LockReply::Refused))),
            None => LockReply::Released,
            Some(_) if locks.len() >= MOST_IN_A_SLOT => {
                let cause = "the key's slot has reached its limit of 96 held locks; retry, or release some locks";
                return Decision::Leave(Err(FailureKind::Unavailable.because(cause)));
            }
            Some(left) => {
                locks.push(Held { name: self.name, secret: self.secret.0, left });
                entry_left = entry_left.max(left + LINGERS);
                LockReply::Granted { fencing_token: input.version }
            }
        };
        let state: Vec<_> = locks.iter().flat_map(|lock| lock.bytes(entry_left)).collect();
        input.keep(&state, entry_left, RmwReply::Lock(reply))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::rmw::Rmw;
    use crate::rmw::one_key::OneKey;

    fn rmw(name: u8, secret: u8, action: LockAction) -> Rmw {
        Rmw::Lock(LockRmw { name: [name; 16], secret: Secret([secret; 16]), action })
    }

    #[test]
    fn locks_that_share_an_entry_behave_as_a_table_of_holders_and_ends() {
        let mut random = StdRng::seed_from_u64(1);
        let mut one_key = OneKey::default();
        let mut table = BTreeMap::new();
        for _ in 0..5000 {
            one_key.now += Duration::from_millis(random.random_range(0..500));
            table.retain(|_, (_, end)| one_key.now < *end);
            let name = random.random_range(0..4);
            let secret = random.random_range(0..3);
            let ttl = Duration::from_millis(random.random_range(1..9000));
            let action = [LockAction::Acquire(ttl), LockAction::Extend(ttl), LockAction::Release];
            let action = action[random.random_range(0..3)];
            let expected = match (table.get(&name).map(|(holder, _)| *holder == secret), action) {
                (Some(true), LockAction::Release) => table.remove(&name).map(|_| LockReply::Released).unwrap(),
                (Some(true), _) | (None, LockAction::Acquire(_)) => {
                    table.insert(name, (secret, one_key.now + ttl));
                    LockReply::Granted { fencing_token: one_key.version + 1 }
                }
                _ => LockReply::Refused,
            };
            assert!(matches!(one_key.run(rmw(name, secret, action)), Ok(RmwReply::Lock(reply)) if reply == expected));
        }
    }

    #[test]
    fn a_full_slot_refuses_a_new_lock_and_still_extends_its_own() {
        let mut one_key = OneKey::default();
        let ttl = Duration::from_secs(1);
        (0..96).for_each(|name| assert!(one_key.run(rmw(name, 0, LockAction::Acquire(ttl))).is_ok()));
        assert_eq!(one_key.run(rmw(96, 0, LockAction::Acquire(ttl))).unwrap_err().kind, FailureKind::Unavailable);
        assert!(matches!(
            one_key.run(rmw(5, 0, LockAction::Extend(ttl))),
            Ok(RmwReply::Lock(LockReply::Granted { .. }))
        ));
    }

    /// Members of neighbouring releases must agree on these bytes.
    #[test]
    fn the_encoding_never_changes() {
        let mut one_key = OneKey::default();
        one_key.run(rmw(1, 2, LockAction::Acquire(Duration::from_secs(1)))).unwrap();
        assert_eq!(one_key.entry.unwrap().0.value(), [&[1; 16][..], &[2; 16], &5_000_000_u64.to_le_bytes()].concat());
    }
}
