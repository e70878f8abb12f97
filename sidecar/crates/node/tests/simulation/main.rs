//! Whole rings of real nodes under virtual time, on a network that a seed drives.
//!
//! `PEERFILL_SIM_SEEDS=N` runs N schedules of each kind, from `PEERFILL_SIM_FIRST_SEED` or 0. `PEERFILL_SIM_SEED=N` replays
//! one with its trace.

mod bugs;
mod checker;
mod durability;
mod failovers;
mod faults;
mod holds;
mod locks;
mod machines;
mod network;
mod objects;
mod operator;
mod panics;
mod process;
mod races;
mod rmws;
mod schedule;
mod script;
mod shortage;
mod slow_tiers;
mod timing;
mod traffic;
mod volume;
mod waits;
mod world;
mod writes;

use bugs::Bug;
use schedule::{Kind, Report};
use shortage::Shortages;
use world::{Lower, Workload};

const QUICK_SEEDS: u64 = 50;
/// A planted bug must show within this many schedules.
const SEEDS_TO_FIND_A_BUG: u64 = 1000;

fn number_in(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{variable} is not a number")))
}

fn assert_holds(kind: Kind) {
    assert_holds_with(kind, Lower::None);
}

fn assert_holds_with(kind: Kind, lower: Lower) {
    assert_holds_for(Workload::Values, kind, lower);
}

fn assert_holds_for(workload: Workload, kind: Kind, lower: Lower) -> Shortages {
    let replayed = number_in("PEERFILL_SIM_SEED");
    // A failover's schedule is three times as long as the others.
    let is_cheap = lower == Lower::None && kind != Kind::Failovers;
    let quick =
        if is_cheap && matches!(workload, Workload::Values | Workload::Rmws) { QUICK_SEEDS } else { QUICK_SEEDS / 4 };
    let first = number_in("PEERFILL_SIM_FIRST_SEED").unwrap_or(0);
    let seeds = replayed.map_or(first..first + number_in("PEERFILL_SIM_SEEDS").unwrap_or(quick), |seed| seed..seed + 1);
    let mut operations = 0;
    let mut all_shortages = Shortages::default();
    let mut failed = Vec::new();
    for seed in seeds.clone() {
        let Report { verdict, trace, operations: count, shortages } = schedule::run(workload, kind, lower, seed, None);
        operations += count;
        all_shortages += shortages;
        if replayed.is_some() {
            println!("{trace}");
        }
        if let Err(violation) = verdict {
            println!("seed {seed}: {violation}");
            failed.push(seed);
        }
    }
    println!("{workload:?} under {kind:?} with {lower:?}: {} schedules, {operations} operations", seeds.count());
    assert!(failed.is_empty(), "seeds {failed:?} fail; replay one with PEERFILL_SIM_SEED={}", failed[0]);
    all_shortages
}

fn assert_caught(bug: Bug, kind: Kind, as_what: &str) {
    let lower = match bug {
        Bug::JournalsAreEmpty => Lower::Disk,
        Bug::CommitsAreUnconditional => Lower::Bucket,
        _ => Lower::None,
    };
    let workload = match bug {
        Bug::LocksAreNotAnnounced | Bug::TokensAreNotAnnounced | Bug::ReplicasAreNotTold => Workload::Rmws,
        Bug::FlushesMissOtherHolders => Workload::Batches,
        _ => Workload::Values,
    };
    let is_caught = |seed| {
        schedule::run(workload, kind, lower, seed, Some(bug))
            .verdict
            .is_err_and(|violation| violation.contains(as_what))
    };
    let seed = (0..SEEDS_TO_FIND_A_BUG).position(is_caught);
    println!("seed {} shows {bug:?}", seed.unwrap_or_else(|| panic!("no schedule shows {bug:?} as {as_what:?}")));
}

#[test]
fn planned_changes_are_linearizable_and_cost_no_failure_and_no_load() {
    assert_holds(Kind::Planned);
}

#[test]
fn under_crashes_and_freezes_no_stored_value_is_stale() {
    assert_holds(Kind::Crashes);
}

#[test]
fn under_partitions_an_older_value_stays_within_the_bound() {
    assert_holds(Kind::Partitions);
}

#[test]
fn with_copies_one_crash_at_a_time_loses_nothing() {
    assert_holds(Kind::CrashesWithCopies);
}

#[test]
fn a_failover_pauses_writes_and_fails_none_but_those_sent_to_the_lost_member() {
    assert_holds(Kind::Failovers);
}

#[test]
fn a_failover_pauses_locks_counts_and_limits_and_with_copies_loses_none() {
    assert_holds_for(Workload::Rmws, Kind::Failovers, Lower::None);
}

#[test]
fn a_failover_pauses_batches_and_flushes() {
    assert_holds_for(Workload::Batches, Kind::Failovers, Lower::None);
}

#[test]
fn with_every_tier_a_failover_fails_no_more_writes() {
    assert_holds_with(Kind::Failovers, Lower::Both);
}

#[test]
fn with_disks_planned_changes_cost_nothing() {
    assert_holds_with(Kind::Planned, Lower::Disk);
}

#[test]
fn with_disks_members_that_return_lose_nothing() {
    assert_holds_with(Kind::Returns, Lower::Disk);
}

#[test]
fn with_disks_crashes_bring_no_older_value_back() {
    assert_holds_with(Kind::Crashes, Lower::Disk);
}

#[test]
fn with_a_bucket_planned_changes_cost_nothing() {
    assert_holds_with(Kind::Planned, Lower::Bucket);
}

#[test]
fn with_a_bucket_crashes_bring_no_older_value_back() {
    assert_holds_with(Kind::Crashes, Lower::Bucket);
}

#[test]
fn with_every_tier_partitions_stay_within_the_bound() {
    assert_holds_with(Kind::Partitions, Lower::Both);
}

#[test]
fn planned_changes_keep_locks_counters_and_limits_exact() {
    assert_holds_for(Workload::Rmws, Kind::Planned, Lower::None);
}

#[test]
fn under_crashes_no_two_holders_of_a_lock_overlap() {
    assert_holds_for(Workload::Rmws, Kind::Crashes, Lower::None);
}

#[test]
fn under_partitions_no_two_holders_of_a_lock_overlap() {
    assert_holds_for(Workload::Rmws, Kind::Partitions, Lower::None);
}

#[test]
fn with_copies_one_crash_at_a_time_loses_no_lock_count_or_limit() {
    assert_holds_for(Workload::Rmws, Kind::CrashesWithCopies, Lower::None);
}

#[test]
fn batches_and_flushes_are_linearizable_through_planned_changes() {
    assert_holds_for(Workload::Batches, Kind::Planned, Lower::None);
}

#[test]
fn with_every_tier_batches_and_flushes_bring_no_older_value_back() {
    assert_holds_for(Workload::Batches, Kind::Partitions, Lower::Both);
}

#[test]
fn nodes_that_are_short_of_memory_refuse_and_evict_but_serve_nothing_stale() {
    let mut met = Shortages::default();
    for (kind, lower) in [(Kind::Planned, Lower::None), (Kind::Partitions, Lower::None), (Kind::Crashes, Lower::Disk)] {
        met += assert_holds_for(Workload::ShortOfMemory, kind, lower);
    }
    let has_every_kind = |met: Shortages| met.evictions > 0 && met.refused_calls > 0 && met.skipped_values > 0;
    // Not every schedule skips a value, so a run of one seed goes on to those that CI runs.
    for seed in 0..QUICK_SEEDS / 4 {
        if has_every_kind(met) {
            break;
        }
        let report = schedule::run(Workload::ShortOfMemory, Kind::Planned, Lower::None, seed, None);
        assert_eq!(report.verdict, Ok(()), "replay it with PEERFILL_SIM_SEED={seed}");
        met += report.shortages;
    }
    println!("{met:?}");
    assert!(has_every_kind(met), "memory was not short enough: {met:?}");
}

#[test]
fn a_seed_replays_exactly() {
    for lower in [Lower::None, Lower::Both] {
        let trace = |seed| schedule::run(Workload::Values, Kind::Partitions, lower, seed, None).trace;
        assert!(trace(3) == trace(3) && trace(3) != trace(4));
    }
}

#[test]
fn the_checker_catches_a_write_that_does_not_reach_a_former_holder() {
    assert_caught(Bug::HoldersAreNotTold, Kind::Planned, "not linearizable");
}

#[test]
fn the_checker_catches_a_load_that_is_repeated_after_a_move() {
    assert_caught(Bug::RunningLoadsAreForgotten, Kind::Planned, "was loaded");
}

#[test]
fn the_checker_catches_a_member_that_returns_with_its_old_data() {
    assert_caught(Bug::DataSurvivesAReset, Kind::Crashes, "stale");
}

#[test]
fn the_checker_catches_a_write_that_is_sent_twice() {
    assert_caught(Bug::LostWritesAreResent, Kind::Crashes, "applied twice");
}

#[test]
fn the_checker_catches_a_write_that_is_applied_after_its_caller_was_told_it_failed() {
    assert_caught(Bug::WritesHaveNoDeadline, Kind::Partitions, "stale");
}

#[test]
fn the_checker_catches_a_near_copy_that_is_kept_though_its_invalidation_overtook_it() {
    assert_caught(Bug::FillsOutrankInvalidations, Kind::Planned, "not linearizable");
}

#[test]
fn the_checker_catches_a_restarted_owner_that_writes_under_its_old_near_copies() {
    assert_caught(Bug::UnrevokedCopiesAreNotAwaited, Kind::CrashesWithCopies, "stale");
}

#[test]
fn the_checker_catches_a_purge_that_does_not_reach_a_former_holder() {
    assert_caught(Bug::PurgesMissOtherHolders, Kind::Planned, "stale");
}

#[test]
fn the_checker_catches_a_disk_that_is_verified_without_what_changed() {
    assert_caught(Bug::JournalsAreEmpty, Kind::Returns, "stale");
}

#[test]
fn the_checker_catches_a_commit_that_writes_over_another() {
    assert_caught(Bug::CommitsAreUnconditional, Kind::Crashes, "stale");
}

#[test]
fn the_checker_catches_a_lock_that_only_its_owner_knew_of() {
    assert_caught(Bug::LocksAreNotAnnounced, Kind::Crashes, "overlap");
}

#[test]
fn the_checker_catches_a_fencing_token_that_goes_by_a_slower_clock() {
    assert_caught(Bug::TokensAreNotAnnounced, Kind::Crashes, "token fell");
}

#[test]
fn the_checker_catches_a_flush_that_does_not_reach_a_former_holder() {
    assert_caught(Bug::FlushesMissOtherHolders, Kind::Planned, "stale");
}

#[test]
fn the_checker_catches_a_counter_that_goes_back_to_a_replicas_older_value() {
    assert_caught(Bug::ReplicasAreNotTold, Kind::Crashes, "is not linearizable");
}

#[test]
fn the_checker_catches_a_slot_that_is_dropped_before_its_new_replica_has_it() {
    assert_caught(Bug::CopiesAreConfirmedEarly, Kind::CrashesWithCopies, "was lost");
}

#[test]
fn the_checker_catches_a_queued_delete_that_is_never_delivered() {
    assert_caught(Bug::QueuedDeletesAreDropped, Kind::Crashes, "stale");
}

#[test]
fn the_checker_catches_a_new_member_that_takes_a_firewall_for_its_peers_death() {
    assert_caught(Bug::RefusalsMeanDeath, Kind::Failovers, "was lost");
}

#[test]
fn the_checker_catches_a_write_that_does_not_wait_for_a_failover() {
    assert_caught(Bug::WritesDoNotWait, Kind::Failovers, "a write failed");
}

#[test]
fn an_rmw_is_refused_when_its_former_holder_cannot_return_the_value() {
    let verdict =
        |seed| schedule::run(Workload::Rmws, Kind::Planned, Lower::None, seed, Some(Bug::HoldersAreOverloaded)).verdict;
    // Seeds with one copy, where only a move fetches.
    let violations: Vec<_> = (0..30).filter(|seed| seed % 3 < 2).filter_map(|seed| verdict(seed).err()).collect();
    assert!(!violations.is_empty(), "no read-modify-write met a move");
    assert!(
        violations.iter().all(|it| it.starts_with("a read-modify-write failed") && it.contains("former owner")),
        "{violations:?}"
    );
}
