//! The ownership state machine. It is handed messages and the time, and says what to ask of each peer next.

use std::sync::Arc;
use std::time::Duration;

use peerfill_crds::{MAX_MEMBERS, Member};

use super::lease::Lease;
use super::peer::Evidence;
use super::witness::Witness;
use super::{Ack, CLOCK_TOLERANCE, Health, Hello, LEASE, Life, Orphans, Peer, Ring, SlotSet, View};
use crate::host::Moment;

const MAX_PEERS: usize = 2 * MAX_MEMBERS;
const MAX_UNFENCED_LISTS: usize = 16;

pub struct Ownership {
    name: String,
    view: View,
    /// Whether `view` differs in a way that requests care about, since it was last taken.
    changed: bool,
    must_drop_data: bool,
    /// When this incarnation began.
    born: Moment,
    lease: Lease,
    witness: Witness,
    /// Earlier lists that a silent member may still be serving under.
    unfenced: Vec<Arc<Ring>>,
    last_peer_id: u64,
}

/// A later process of that name is answering at its address.
pub struct Superseded;

/// The next thing to ask of a peer.
#[derive(Debug)]
pub enum Chore {
    Claim,
    /// It is silent and in the way: ask the others to agree that its lease is over.
    PassOver,
    Pull(SlotSet),
    Release(SlotSet),
    Copy(SlotSet),
}

impl Ownership {
    /// `is_alone` is for a node that nobody can reach, which can have lent nothing.
    pub fn new(name: String, life: Life, ring: Arc<Ring>, is_alone: bool, now: Moment) -> Self {
        let mut orphans = Orphans::default();
        if !is_alone {
            orphans.on_entering_a_ring(now);
        }
        let view = View {
            ring: ring.clone(),
            life,
            round: 0,
            round_began: now,
            round_is_over: false,
            listed: false,
            owned: SlotSet::default(),
            claimed: SlotSet::default(),
            orphans,
            peers: Default::default(),
        };
        let (lease, witness) = Default::default();
        let mut ownership = Self {
            name,
            view,
            changed: true,
            must_drop_data: false,
            born: now,
            lease,
            witness,
            unfenced: Vec::new(),
            last_peer_id: 0,
        };
        ownership.take_list(ring, now);
        ownership
    }

    pub fn view(&self) -> &View {
        &self.view
    }

    pub fn lease_until(&self) -> Moment {
        self.lease.until()
    }

    /// The view, if it has changed since the last call.
    pub fn poll_view(&mut self) -> Option<View> {
        std::mem::take(&mut self.changed).then(|| self.view.clone())
    }

    /// Whether the node must drop all that it holds, before it acts on the lease again.
    pub fn poll_reset(&mut self) -> bool {
        std::mem::take(&mut self.must_drop_data)
    }

    /// Takes a list with a higher epoch.
    pub fn handle_list(&mut self, ring: Arc<Ring>, now: Moment) {
        let old = self.view.ring.clone();
        // At epoch 0 a node was a ring of its own, which knew nothing of this one's writes.
        let was_apart = old.list().epoch == 0 && !ring.list().directly_follows(0);
        if self.lease.on_new_list(&old, &ring, now).is_err() || was_apart && self.view.listed {
            self.reset(now);
        }
        if was_apart {
            self.view.orphans.on_entering_a_ring(now);
        }
        if self.unfenced.len() == MAX_UNFENCED_LISTS {
            self.unfenced.remove(1);
        }
        self.unfenced.push(old);
        self.take_list(ring, now);
    }

    fn take_list(&mut self, ring: Arc<Ring>, now: Moment) {
        let old = std::mem::replace(&mut self.view.ring, ring.clone());
        self.view.listed = ring.member(&self.name).is_some();
        self.view.owned = ring.owned_by(&self.name);
        self.view.claimed = self.view.claimed.intersection(&self.view.owned);
        for member in &ring.list().members {
            match self.view.peers.get_mut(&member.name) {
                // An unchanged listing may be older than the address that the peer itself has given since.
                Some(peer) if old.member(&member.name) != Some(member) => {
                    peer.member = Arc::new(member.clone());
                    peer.health = Health::Unasked;
                }
                Some(_) => {}
                None => {
                    // As a client it earned a lease that nobody noted.
                    self.witness.renew(&member.name, now);
                    self.add_peer(member.clone(), true);
                }
            }
        }
        let kept = &self.view.claimed;
        for (name, peer) in &mut self.view.peers {
            let (had, needs) = (old.copied_to(name, kept), ring.copied_to(name, kept));
            peer.listed = ring.member(name).is_some();
            peer.to_pull = peer.to_pull.intersection(kept);
            peer.to_release = peer.to_release.intersection(kept).union(&had).without(&needs).without(&peer.to_pull);
            peer.to_copy = peer.to_copy.union(&needs.without(&had)).intersection(&needs);
        }
        self.begin_round(now);
    }

    fn add_peer(&mut self, member: Member, listed: bool) {
        let is_new = member.name != self.name && !self.view.peers.contains_key(&member.name);
        if is_new && (listed || self.view.peers.len() < MAX_PEERS && member.check().is_ok()) {
            self.last_peer_id += 1;
            self.view.peers.insert(member.name.clone(), Peer::new(self.last_peer_id, member, listed));
            self.changed = true;
        }
    }

    fn begin_round(&mut self, now: Moment) {
        self.view.round += 1;
        self.view.round_began = now;
        self.view.round_is_over = false;
        self.view.peers.values_mut().for_each(|peer| peer.accounted_for = false);
        self.advance(now);
    }

    /// Ends the round if every peer is accounted for.
    fn advance(&mut self, now: Moment) {
        self.changed = true;
        let view = &mut self.view;
        if view.round_is_over || !view.listed || !view.peers.values().all(|peer| peer.accounted_for) {
            return;
        }
        let gained = view.owned.without(&view.claimed);
        for (name, peer) in &mut view.peers {
            peer.to_copy = peer.to_copy.union(&view.ring.copied_to(name, &gained));
        }
        view.orphans.on_gaining(&gained, now);
        view.claimed = view.owned.clone();
        view.round_is_over = true;
        self.unfenced.clear();
    }

    /// Becomes a new incarnation that holds nothing, as a restart would.
    fn reset(&mut self, now: Moment) {
        self.view.life.resets = self.view.life.resets.wrapping_add(1);
        self.born = now;
        self.lease = Lease::default();
        self.must_drop_data = true;
        self.view.claimed = SlotSet::default();
        for peer in self.view.peers.values_mut() {
            (peer.to_pull, peer.to_release, peer.to_copy) = Default::default();
        }
        self.begin_round(now);
    }

    /// Renews the lease from what has been heard. A ring of one has nothing else to renew it.
    pub fn handle_tick(&mut self, now: Moment) {
        let was_valid = now < self.lease.until();
        if self.lease.renew(&self.name, &self.view.ring, &self.view.peers, now).is_err() {
            self.reset(now);
            return self.handle_tick(now);
        }
        self.changed |= was_valid != (now < self.lease.until());
    }

    /// A peer's heartbeat, where `same_epoch` says whether it was sent under our list. Gives [`Ack::passed_over`].
    pub fn handle_hello(
        &mut self,
        name: &str,
        hello: &Hello,
        same_epoch: bool,
        now: Moment,
    ) -> Result<Option<Duration>, Superseded> {
        match (self.view.peers.get(name), &hello.leaving_from) {
            (Some(peer), _) => {
                if peer.life().is_some_and(|known| known.started_unix_micros > hello.life.started_unix_micros) {
                    // A leftover process on a machine that was cut off, or a restart on one whose clock is behind.
                    if matches!(peer.evidence, Evidence::Answered(sent) if now < sent + LEASE) {
                        return Err(Superseded);
                    }
                    self.witness.pass_over(name, now);
                }
                // A leaver that reaches us while we cannot reach it would keep its lease, and its slots, for ever.
                let is_out_of_reach = peer.health == Health::Silent
                    && !matches!(peer.evidence, Evidence::Answered(sent) if now < sent + LEASE);
                if self.view.listed && !peer.listed && is_out_of_reach {
                    self.witness.pass_over(name, now);
                }
                self.hear(name, hello, same_epoch, now);
            }
            (None, _) if !same_epoch => {}
            // A leaver that we have served without knowing of.
            (None, Some(_)) if self.view.round_is_over => self.witness.pass_over(name, now),
            (None, Some(address)) => self.add_peer(Member::new(name, address), false),
            // A client, which holds nothing.
            (None, None) => return Ok(None),
        }
        Ok(self.witness.renew(name, now))
    }

    fn hear(&mut self, name: &str, hello: &Hello, same_epoch: bool, now: Moment) {
        let Some(peer) = self.view.peers.get_mut(name) else { return };
        let ahead = hello.unix_micros.wrapping_sub(self.view.life.started_unix_micros + now.0) as i64;
        if Duration::from_micros(ahead.abs_diff(peer.clock_ahead_micros)) > CLOCK_TOLERANCE {
            peer.clock_ahead_micros = ahead;
            self.changed = true;
        }
        if peer.life() != Some(hello.life) {
            // It has lost its copies, or this is our first word from it and we have sent none.
            if peer.health != Health::Down
                && peer.life().is_some_and(|known| known.started_unix_micros != hello.life.started_unix_micros)
            {
                self.view.orphans.on_death(now);
            }
            peer.life = Some((hello.life, now));
            peer.to_copy = self.view.ring.copied_to(name, &self.view.claimed);
            peer.health = Health::Up;
            self.changed = true;
        }
        if hello.ip.is_some() && peer.member.ip.is_some() && peer.member.ip != hello.ip {
            Arc::make_mut(&mut peer.member).ip = hello.ip;
            self.changed = true;
        }
        self.changed |= std::mem::replace(&mut peer.stopping, hello.stopping) != hello.stopping;
        // A leaver that holds nothing may still be the only one to know of others that do, so its answer is awaited.
        if same_epoch && !peer.listed && hello.leaving_from.is_none() && (peer.accounted_for || !self.view.listed) {
            self.view.peers.remove(name);
            self.advance(now);
        }
    }

    /// The answer to a heartbeat that left at `sent`.
    pub fn handle_ack(&mut self, name: &str, ack: &Ack, same_epoch: bool, sent: Moment, now: Moment) {
        if ack.passed_over.is_some_and(|ago| self.born + ago <= now) {
            self.reset(now);
        }
        self.changed |= self.view.orphans.on_ack(ack.orphans_gone_in, now);
        self.note(name, Health::Up, Some(Evidence::Answered(sent)));
        self.hear(name, &ack.hello, same_epoch, now);
        self.handle_tick(now);
    }

    /// Whether what happened to a call at `sent` is older news than the peer's start.
    fn has_started_since(&self, name: &str, sent: Moment) -> bool {
        self.view.peers.get(name).and_then(|peer| peer.life).is_some_and(|(_, known_since)| known_since > sent)
    }

    /// A connection that was tried at `sent`, in `round`, was refused: whatever the peer held is gone.
    pub fn handle_refusal(&mut self, name: &str, round: u64, sent: Moment, now: Moment) {
        if !self.has_started_since(name, sent) {
            if self.view.health(name).is_some_and(|health| health != Health::Down) {
                self.view.orphans.on_death(now);
            }
            self.note(name, Health::Down, Some(Evidence::Refused(sent)));
            self.write_off(name, round, now);
            self.handle_tick(now);
        }
    }

    pub fn handle_silence(&mut self, name: &str, sent: Moment, now: Moment) {
        if self.has_started_since(name, sent) {
            return;
        }
        self.note(name, Health::Silent, None);
        // Members pass over a silent leaver. Other nodes have no claim to make, and merely stop asking it.
        if !self.view.listed
            && self.view.peers.get(name).is_some_and(|peer| !peer.listed)
            && !self.witness.may_hold_lease(name, now)
        {
            self.write_off(name, self.view.round, now);
        }
    }

    fn note(&mut self, name: &str, health: Health, evidence: Option<Evidence>) {
        if let Some(peer) = self.view.peers.get_mut(name) {
            self.changed |= std::mem::replace(&mut peer.health, health) != health;
            peer.evidence = evidence.unwrap_or(peer.evidence);
        }
    }

    /// The peer holds nothing that counts: it is gone, or a majority has passed it over.
    pub fn write_off(&mut self, name: &str, round: u64, now: Moment) {
        match self.view.peers.get(name).filter(|_| round == self.view.round) {
            Some(peer) if !peer.listed => {
                self.view.peers.remove(name);
                self.advance(now);
            }
            Some(peer) if !peer.accounted_for || peer.has_slots_of_ours() => {
                self.update(name, round, now, |peer, _| {
                    peer.accounted_for = true;
                    (peer.to_pull, peer.to_release) = Default::default();
                })
            }
            _ => {}
        }
    }

    /// Whether this node agrees to go on without `name`. If so, it tells `name` when that next calls.
    pub fn handle_vote(&mut self, name: &str, now: Moment) -> bool {
        let agrees = self.would_pass_over(name, now);
        if agrees {
            self.witness.pass_over(name, now);
        }
        agrees
    }

    pub fn would_pass_over(&self, name: &str, now: Moment) -> bool {
        // Whoever writes a list answers for the members that it leaves out, but not for those that it keeps: if the
        // silent ones of these are a majority of an earlier list, they may be renewing each other's leases.
        let is_kept_and_silent = |member: &&Member| {
            self.view.peers.get(&member.name).is_some_and(|peer| peer.listed && peer.health == Health::Silent)
        };
        let may_live_on = |ring: &Arc<Ring>| {
            let members = &ring.list().members;
            let refusing = members.iter().filter(|member| self.view.health(&member.name) == Some(Health::Down)).count();
            ring.member(name).is_some()
                && super::is_majority(members.iter().filter(is_kept_and_silent).count(), members.len(), refusing)
        };
        name != self.name && !self.witness.may_hold_lease(name, now) && !self.unfenced.iter().any(may_live_on)
    }

    pub fn poll_chore(&self, name: &str) -> Option<Chore> {
        let peer = self.view.peers.get(name).filter(|_| self.view.listed)?;
        let pullable = peer.to_pull.intersection(&self.view.claimed);
        if peer.health == Health::Silent {
            (!peer.accounted_for || !peer.listed || peer.has_slots_of_ours()).then_some(Chore::PassOver)
        } else if !peer.accounted_for {
            Some(Chore::Claim)
        } else if !peer.to_release.is_empty() {
            Some(Chore::Release(peer.to_release.clone()))
        } else if !pullable.is_empty() {
            Some(Chore::Pull(pullable))
        } else if peer.to_copy.is_empty() || peer.health == Health::Down {
            None
        } else {
            Some(peer.to_copy.without(&self.view.arriving())).filter(|slots| !slots.is_empty()).map(Chore::Copy)
        }
    }

    /// A peer's answer to our claim: the slots that it holds, and the leavers that it knows of.
    pub fn handle_holdings(
        &mut self,
        name: &str,
        round: u64,
        held: &SlotSet,
        leavers: Vec<Member>,
        orphans_gone_in: Duration,
        now: Moment,
    ) {
        self.view.orphans.on_holdings(orphans_gone_in, now);
        if round == self.view.round && !self.view.round_is_over {
            leavers.into_iter().for_each(|leaver| self.add_peer(leaver, false));
        }
        self.update(name, round, now, |peer, view| {
            let (held, copied) = (held.intersection(&view.owned), view.ring.copied_to(name, &view.claimed));
            peer.accounted_for = true;
            peer.to_pull = peer.to_pull.union(&held.without(&view.claimed));
            peer.to_release = peer.to_release.union(&held.without(&peer.to_pull).without(&copied));
        });
    }

    pub fn handle_pulled(&mut self, name: &str, round: u64, slots: &SlotSet, now: Moment) {
        self.update(name, round, now, |peer, view| {
            let slots = slots.intersection(&peer.to_pull);
            peer.to_pull = peer.to_pull.without(&slots);
            peer.to_release = peer.to_release.union(&slots.without(&view.ring.copied_to(name, &slots)));
        });
    }

    pub fn handle_released(&mut self, name: &str, round: u64, slots: &SlotSet, now: Moment) {
        self.update(name, round, now, |peer, _| peer.to_release = peer.to_release.without(slots));
    }

    /// The peer has the copies of `slots` that it had asked for when it was in `life`.
    pub fn handle_copied(&mut self, name: &str, round: u64, life: Life, slots: &SlotSet, now: Moment) {
        self.update(name, round, now, |peer, _| {
            if peer.life() == Some(life) {
                peer.to_copy = peer.to_copy.without(slots);
            }
        });
    }

    pub fn handle_missed_copy(&mut self, name: &str, slots: &SlotSet, now: Moment) {
        if self.view.peers.get(name).is_some_and(|peer| !slots.without(&peer.to_copy).is_empty()) {
            self.update(name, self.view.round, now, |peer, view| {
                peer.to_copy = peer.to_copy.union(&view.ring.copied_to(name, &slots.intersection(&view.claimed)));
            });
        }
    }

    fn update(&mut self, name: &str, round: u64, now: Moment, update: impl FnOnce(&mut Peer, &View)) {
        if round == self.view.round
            && let Some((name, mut peer)) = self.view.peers.remove_entry(name)
        {
            update(&mut peer, &self.view);
            self.view.peers.insert(name, peer);
            self.advance(now);
        }
    }
}
