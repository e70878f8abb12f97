use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use xxhash_rust::xxh3::xxh3_64;

use super::*;
use crate::{Field, Record, RecordHead};

const SLOTS: usize = 64;
const START: Moment = Moment(0);
const POLICIES: [Eviction; 3] = [Eviction::S3Fifo, Eviction::Sieve, Eviction::Lru];

fn key(number: u32) -> Key<'static> {
    let bytes = number.to_be_bytes().to_vec();
    Key { hash: xxh3_64(&bytes), group: GroupId(0), bytes: bytes.into() }
}

fn entry(number: u32, size: usize, expires: Moment) -> Entry {
    Entry {
        record: Record::inline(RecordHead::new(&key(number).bytes), &vec![number as u8; size]),
        version: u64::from(number) + 1,
        expires,
    }
}

fn tier_for(entries: usize, eviction: Eviction) -> MemoryTier {
    let footprint = Item::new(&key(0), entry(0, 100, START), Heat(0)).footprint();
    MemoryTier::new(Ledger::exact(entries * footprint), eviction, SLOTS, 7)
}

fn admit(tier: &MemoryTier, number: u32, admission: Admission) -> Result<(), Full> {
    tier.put(&key(number), entry(number, 100, Moment::NEVER), admission)
}

fn fill(tier: &MemoryTier, numbers: std::ops::Range<u32>) {
    numbers.for_each(|number| admit(tier, number, Admission::Wanted).unwrap());
}

fn read(tier: &MemoryTier, numbers: std::ops::Range<u32>) -> usize {
    numbers.filter(|number| tier.get(&key(*number), START).is_some()).count()
}

fn present(tier: &MemoryTier, numbers: std::ops::Range<u32>) -> Vec<u32> {
    numbers.filter(|number| tier.peek(&key(*number), START).is_some()).collect()
}

#[test]
fn lru_evicts_the_least_recently_read_across_shards() {
    let tier = tier_for(4, Eviction::Lru);
    fill(&tier, 0..4);
    read(&tier, 0..2);
    fill(&tier, 4..7);
    assert_eq!(present(&tier, 0..7), [1, 4, 5, 6]);
}

#[test]
fn sieve_leaves_survivors_in_place_and_goes_on_from_the_hand() {
    let tier = tier_for(4, Eviction::Sieve);
    fill(&tier, 0..4);
    read(&tier, 0..2);
    fill(&tier, 4..8);
    assert_eq!(present(&tier, 0..8), [0, 1, 6, 7]);
    read(&tier, 6..8);
    fill(&tier, 8..9);
    assert_eq!(present(&tier, 0..9), [1, 6, 7, 8]);
}

#[test]
fn a_scan_flushes_lru_but_not_s3fifo_or_sieve() {
    for (eviction, survivors) in POLICIES.into_iter().zip([50, 50, 0]) {
        let tier = tier_for(100, eviction);
        fill(&tier, 0..50);
        read(&tier, 0..50);
        fill(&tier, 50..5000);
        assert_eq!(read(&tier, 0..50), survivors, "{eviction:?}");
    }
}

#[test]
fn s3fifo_protects_a_key_that_returns_soon_after_its_eviction() {
    let tier = tier_for(1000, Eviction::S3Fifo);
    fill(&tier, 0..1001);
    assert!(present(&tier, 0..1).is_empty());
    fill(&tier, 0..1);
    fill(&tier, 2000..9000);
    assert_eq!(present(&tier, 0..1001), [0]);
}

#[test]
fn s3fifo_gives_an_entry_no_credit_in_its_main_queue_for_reads_before_that() {
    let tier = tier_for(100, Eviction::S3Fifo);
    fill(&tier, 0..1);
    assert_eq!([(); 3].map(|()| read(&tier, 0..1)), [1; 3]);
    for number in 1..150 {
        fill(&tier, number..number + 1);
        read(&tier, number..number + 1);
    }
    assert!(present(&tier, 0..1).is_empty());
}

#[test]
fn a_moved_entry_displaces_others_only_if_it_was_read() {
    for eviction in POLICIES {
        let tier = tier_for(10, eviction);
        fill(&tier, 0..10);
        assert_eq!(admit(&tier, 10, Admission::Moved(Heat(0))), Err(Full));
        assert_eq!(admit(&tier, 11, Admission::Moved(Heat(2))), Ok(()));
        assert_eq!(present(&tier, 0..12), [1, 2, 3, 4, 5, 6, 7, 8, 9, 11], "{eviction:?}");
    }
}

#[test]
fn without_eviction_a_full_tier_refuses_new_keys_and_still_takes_replacements() {
    let tier = tier_for(8, Eviction::None);
    fill(&tier, 0..7);
    assert_eq!(admit(&tier, 7, Admission::Wanted), Err(Full));
    assert_eq!(admit(&tier, 3, Admission::Wanted), Ok(()));
    assert_eq!(present(&tier, 0..8).len(), 7);
}

#[test]
fn expired_entries_give_their_memory_back_unread() {
    let tier = tier_for(100_000, Eviction::S3Fifo);
    for number in 0..20_000 {
        tier.put(&key(number), entry(number, 10, Moment(1_000_000)), Admission::Wanted).unwrap();
    }
    assert_eq!((tier.tidy(Moment(999_999)), tier.expirations.get()), (false, 0));
    assert!(tier.get(&key(0), Moment(1_000_000)).is_none());
    while tier.tidy(Moment(1_100_000)) {}
    assert_eq!((tier.ledger.held(), tier.expirations.get()), (0, 20_000));
    assert!(tier.shards.iter().all(|guarded| guarded.shard.lock().rows.len() <= 256));
}

#[test]
fn each_entry_goes_at_its_own_time_whatever_its_neighbours_or_its_former_value_had() {
    let tier = tier_for(100_000, Eviction::S3Fifo);
    let mut random = StdRng::seed_from_u64(1);
    let mut due = BTreeMap::new();
    for second in 0..60 {
        let now = Moment(second * 1_000_000);
        // Later there are no writes, so that the rows thin out and are renumbered.
        for _ in 0..if second < 20 { 1000 } else { 0 } {
            let number = random.random_range(0..8000);
            let [sooner, later] =
                [1..20, 20..40].map(|seconds| Moment(now.0 + random.random_range(seconds) * 1_000_000 - 1));
            let expires = if random.random() { sooner } else { later };
            tier.put(&key(number), entry(number, random.random_range(0..300), expires), Admission::Wanted).unwrap();
            due.insert(number, expires);
            if random.random_ratio(1, 5) {
                tier.keep_until(&key(number), sooner);
                due.insert(number, sooner);
            }
        }
        while tier.tidy(now) {}
        due.retain(|_, expires| now < *expires);
        assert_eq!(present(&tier, 0..8000), Vec::from_iter(due.keys().copied()), "after {second} s");
    }
    assert_eq!(tier.ledger.held(), 0);
}

#[test]
fn random_use_agrees_with_a_map_and_stays_within_capacity() {
    for (seed, eviction) in (0..6).zip(POLICIES.into_iter().cycle()) {
        let tier = tier_for(300, eviction);
        let mut random = StdRng::seed_from_u64(seed);
        let mut written = BTreeMap::new();
        for step in 0..5000 {
            let number = random.random_range(0..600);
            let now = Moment(step * 100_000);
            match random.random_range(0..20) {
                0..10 => {
                    let size = random.random_range(0..400);
                    let expires = Moment(now.0 + random.random_range(1..900) * 100_000 - 1);
                    tier.put(&key(number), entry(number, size, expires), Admission::Wanted).unwrap();
                    written.insert(number, (size, expires));
                }
                10..18 => {
                    if let Some(found) = tier.get(&key(number), now) {
                        assert_eq!(Some(&(found.record.value().len(), found.expires)), written.get(&number));
                        assert!(now < found.expires && found.record.value().iter().all(|byte| *byte == number as u8));
                    }
                }
                18 => {
                    tier.remove(&key(number));
                    written.remove(&number);
                }
                _ => {
                    let slots: SlotSet = Slot::all(SLOTS).filter(|_| random.random()).collect();
                    let mut walked = Usage::default();
                    for slot in slots.iter() {
                        tier.walk(slot, Cursor::default(), now, &mut |listed| {
                            walked += Usage { keys: 1, bytes: 4 + listed.entry.record.value().len() as u64 };
                            true
                        });
                    }
                    assert_eq!(tier.usage(GroupId(0), &slots, now), walked);
                }
            }
            assert!(tier.ledger.has_room_for(0), "{eviction:?}, step {step}");
        }
        tier.occupied_slots().iter().for_each(|slot| tier.clear_slot(slot));
        assert_eq!((tier.ledger.held(), tier.ledger.stored()), (0, 0));
    }
}

#[test]
fn the_survivors_of_a_shard_that_shrinks_keep_their_values_tags_and_times() {
    let tier = tier_for(100_000, Eviction::S3Fifo);
    let hour = Moment(3_600_000_000);
    let is_tagged = |number| number % 30 == 0;
    let survivors = || (0..6000).step_by(10);
    for number in 0..6000 {
        let mut head = RecordHead::new(&key(number).bytes);
        head.add(Field::Tags, if is_tagged(number) { b"tag" } else { b"" }).unwrap();
        let record = Record::inline(head, &vec![number as u8; number as usize % 333]);
        tier.put(&key(number), Entry { record, version: 1, expires: hour }, Admission::Wanted).unwrap();
    }
    tier.keep_until(&key(5990), Moment(1));
    (0..6000).filter(|number| number % 10 != 0).for_each(|number| tier.remove(&key(number)));
    tier.tidy(START);
    assert_eq!(tier.shards.iter().map(|guarded| guarded.shard.lock().rows.len()).sum::<usize>(), 600);

    let search = TagSearch { group: GroupId(0), tag: b"tag", is_wanted: &|_, _| true, most: usize::MAX };
    let mut tagged: Vec<_> = (0..).map_while(|part| tier.tagged(&search, part)).flatten().map(|it| it.bytes).collect();
    tagged.sort();
    assert!(tagged.into_iter().eq(survivors().filter(|it| is_tagged(*it)).map(|it| key(it).bytes)));
    tier.tidy(Moment(1_000_000));
    assert!(present(&tier, 5990..6000).is_empty());
    for number in survivors().take(500) {
        let value = vec![number as u8; number as usize % 333];
        assert_eq!(tier.get(&key(number), START).unwrap().record.value(), value);
        tier.remove(&key(number));
    }
    tier.tidy(Moment(hour.0 + 1_000_000));
    assert_eq!((tier.ledger.held(), tier.expirations.get()), (0, 100));
}
