//! The map from slots to members, made once an epoch.

use peerfill_crds::{Member, Membership};
use peerfill_store::slots::{Slot, SlotSet};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// The same on every node of a ring. Only simulations use another than [`Geometry::STANDARD`].
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    /// A power of two.
    pub slots: usize,
    pub points_per_member: u16,
}

impl Geometry {
    pub const STANDARD: Self = Self { slots: 16_384, points_per_member: 1024 };
}

/// What every peer message says of its sender's membership.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub epoch: u64,
    /// Of the names alone, as they decide ownership. It tells two memberships with one epoch apart.
    pub fingerprint: u64,
}

pub struct Ring {
    /// With its members sorted by name.
    membership: Membership,
    fingerprint: u64,
    slot_count: usize,
    copies: usize,
    /// For each slot, `depth` places among the members: the owner, then its replicas and fallback owners.
    preferences: Vec<u16>,
    depth: usize,
}

/// One of a member's places on the ring. The largest ring has a million, so each keeps only the top half of its position.
#[derive(Clone, Copy)]
struct Point {
    top: u32,
    member: u16,
    number: u16,
}

/// Every member's points, in clockwise order.
struct Points {
    sorted: Vec<Point>,
    /// One for each member.
    seeds: Vec<u64>,
}

fn position(seeds: &[u64], member: u16, number: u16) -> u64 {
    xxh3_64_with_seed(&u64::from(number).to_le_bytes(), seeds[usize::from(member)])
}

impl Points {
    fn new(members: &[Member], geometry: Geometry) -> Self {
        let seeds: Vec<_> = members.iter().map(|member| xxh3_64(member.name.as_bytes())).collect();
        let mut sorted = Vec::with_capacity(members.len() * usize::from(geometry.points_per_member));
        for member in 0..members.len() as u16 {
            let point = |number| Point { top: (position(&seeds, member, number) >> 32) as u32, member, number };
            sorted.extend((0..geometry.points_per_member).map(point));
        }
        sorted.sort_unstable_by_key(|point| point.top);
        for alike in sorted.chunk_by_mut(|one, next| one.top == next.top).filter(|alike| alike.len() > 1) {
            alike.sort_by_key(|point| (position(&seeds, point.member, point.number), point.member));
        }
        Self { sorted, seeds }
    }

    /// The members whose points follow the slot's position, once round the ring.
    fn clockwise_from(&self, slot: Slot) -> impl Iterator<Item = u16> + Clone {
        let start = xxh3_64(&(slot.index() as u64).to_le_bytes());
        let is_before = |point: &Point| position(&self.seeds, point.member, point.number) < start;
        let (before, after) = self.sorted.split_at(self.sorted.partition_point(is_before));
        after.iter().chain(before).map(|point| point.member)
    }
}

impl Ring {
    /// What [`Ring::new`] takes for a moment.
    pub(crate) fn bytes_to_build(membership: &Membership, geometry: Geometry) -> usize {
        membership.members.len() * usize::from(geometry.points_per_member) * size_of::<Point>()
    }

    pub fn new(mut membership: Membership, copies: usize, geometry: Geometry) -> Self {
        membership.members.sort_by(|a, b| a.name.cmp(&b.name));
        let members = &membership.members;
        let fingerprint = members.iter().fold(0, |seed, member| xxh3_64_with_seed(member.name.as_bytes(), seed));

        let points = Points::new(members, geometry);
        // Two beyond the copies, so that there is another fallback owner if the first is down.
        let depth = members.len().min(copies + 2);
        let domains = Domains::new(members);
        let mut preferences = Vec::with_capacity(geometry.slots * depth);
        for slot in Slot::all(geometry.slots) {
            domains.choose(points.clockwise_from(slot), depth, &mut preferences);
        }
        Self { membership, fingerprint, slot_count: geometry.slots, copies, preferences, depth }
    }

    pub fn membership(&self) -> &Membership {
        &self.membership
    }

    pub fn stamp(&self) -> Stamp {
        Stamp { epoch: self.membership.epoch, fingerprint: self.fingerprint }
    }

    pub(crate) fn copies(&self) -> usize {
        self.copies
    }

    pub fn slot_count(&self) -> usize {
        self.slot_count
    }

    pub fn member(&self, name: &str) -> Option<&Member> {
        self.place_of(name).map(|place| &self.membership.members[usize::from(place)])
    }

    fn place_of(&self, name: &str) -> Option<u16> {
        self.membership.members.binary_search_by(|member| member.name.as_str().cmp(name)).ok().map(|place| place as u16)
    }

    fn places(&self, slot: Slot) -> &[u16] {
        self.preferences.get(slot.index() * self.depth..(slot.index() + 1) * self.depth).unwrap_or_default()
    }

    /// The slot's owner, and then its fallback owners in the order to try them.
    pub fn preference(&self, slot: Slot) -> impl Iterator<Item = &str> {
        self.places(slot).iter().map(|place| self.membership.members[usize::from(*place)].name.as_str())
    }

    pub fn owner(&self, slot: Slot) -> Option<&str> {
        self.preference(slot).next()
    }

    /// Who holds the slot besides its owner.
    pub(crate) fn copy_holders(&self, slot: Slot) -> impl Iterator<Item = &str> {
        self.preference(slot).take(self.copies).skip(1)
    }

    pub(crate) fn owned_by(&self, name: &str) -> SlotSet {
        let Some(place) = self.place_of(name) else { return SlotSet::default() };
        Slot::all(self.slot_count).filter(|slot| self.places(*slot).first() == Some(&place)).collect()
    }

    /// Those of `slots` that `name` holds a copy of.
    pub(crate) fn copied_to(&self, name: &str, slots: &SlotSet) -> SlotSet {
        let Some(place) = self.place_of(name).filter(|_| self.copies > 1) else { return SlotSet::default() };
        slots
            .iter()
            .filter(|slot| self.places(*slot).iter().take(self.copies).skip(1).any(|other| *other == place))
            .collect()
    }
}

/// What members can lose together. For each member, a number for its zone, for its machine and for itself.
struct Domains {
    levels: [(Vec<usize>, usize); 3],
}

impl Domains {
    fn new(members: &[Member]) -> Self {
        let level = |label: fn(&Member) -> Option<&String>| {
            let first_alike = |member| members.iter().position(|other| label(other) == label(member)).unwrap_or(0);
            let numbers: Vec<_> = members.iter().map(first_alike).collect();
            let distinct = numbers.iter().enumerate().filter(|(place, number)| place == *number).count();
            (numbers, distinct)
        };
        Self {
            levels: [
                level(|m| m.zone.as_ref()),
                level(|m| m.node.as_ref().or(Some(&m.name))),
                level(|m| Some(&m.name)),
            ],
        }
    }

    /// Appends `depth` members in ring order: first one from each zone, then from each machine, then any.
    fn choose(&self, clockwise: impl Iterator<Item = u16> + Clone, depth: usize, chosen: &mut Vec<u16>) {
        let start = chosen.len();
        for (domain, distinct) in &self.levels {
            let is_taken = |among: &[u16], member: u16| {
                among.iter().any(|other| domain[usize::from(*other)] == domain[usize::from(member)])
            };
            let mut used = (start..chosen.len()).filter(|at| !is_taken(&chosen[start..*at], chosen[*at])).count();
            for member in clockwise.clone() {
                if chosen.len() - start == depth || used == *distinct {
                    break;
                }
                if !is_taken(&chosen[start..], member) {
                    chosen.push(member);
                    used += 1;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use peerfill_crds::Settings;

    use super::*;
    use crate::groups::Groups;

    fn ring_of(members: impl IntoIterator<Item = Member>, copies: usize) -> Ring {
        Ring::new(
            Membership { members: members.into_iter().collect(), ..Default::default() },
            copies,
            Geometry::STANDARD,
        )
    }

    fn numbered(count: usize) -> impl DoubleEndedIterator<Item = Member> {
        (0..count).map(|number| Member::new(format!("cache-{number}"), "host:1"))
    }

    /// Members of neighbouring releases must agree on these.
    #[test]
    fn the_mapping_never_changes() {
        let ring = ring_of(numbered(5), 1);
        let groups = Groups::default().changed_to(&Settings::default(), &Default::default(), Default::default());
        let placed = ["a", "product/42", "\u{0}\u{ff}"].map(|key| {
            let slot = Slot::of(groups.key(groups.default_id(), key.as_bytes()).unwrap().hash, ring.slot_count());
            (slot.index(), ring.owner(slot).unwrap())
        });
        assert_eq!(placed, [(11647, "cache-2"), (13704, "cache-0"), (16182, "cache-3")]);
        let owners: String = Slot::all(ring.slot_count()).filter_map(|slot| ring.owner(slot)).collect();
        assert_eq!(
            (xxh3_64(owners.as_bytes()), ring.stamp().fingerprint),
            (0x107c_d942_d88a_1c9e, 0x81c5_a80e_8e31_64c1)
        );
    }

    #[test]
    fn the_order_of_the_members_does_not_matter() {
        let forward = ring_of(numbered(4), 2);
        let backward = ring_of(numbered(4).rev(), 2);
        assert_eq!((forward.stamp(), forward.preferences), (backward.stamp(), backward.preferences));
    }

    #[test]
    fn shares_are_even_and_a_join_moves_slots_only_to_the_joiner() {
        for count in [2, 3, 5, 16] {
            let before = ring_of(numbered(count - 1), 1);
            let after = ring_of(numbered(count), 1);
            let fullest = numbered(count).map(|member| after.owned_by(&member.name).count()).max().unwrap();
            assert!(fullest * count * 100 <= 16_384 * 115, "{count} members: {fullest} slots");
            let joiner = format!("cache-{}", count - 1);
            assert!(Slot::all(16_384).all(|slot| [before.owner(slot), Some(&joiner)].contains(&after.owner(slot))));
        }
    }

    #[test]
    fn copies_go_to_other_zones_and_then_to_other_machines() {
        let placed = |(number, member): (usize, Member)| Member {
            zone: Some(format!("zone{}", number / 4)),
            node: Some(format!("node{}", number / 2)),
            ..member
        };
        let ring = ring_of(numbered(8).enumerate().map(placed), 3);
        for slot in Slot::all(16_384) {
            let holders: Vec<_> = ring.preference(slot).take(3).map(|name| ring.member(name).unwrap()).collect();
            assert_ne!(holders[0].zone, holders[1].zone);
            assert!(holders[2].node != holders[0].node && holders[2].node != holders[1].node);
        }
    }
}
