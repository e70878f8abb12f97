//! A group's `ttl` and `negativeTtl`, as they are now and as they were before they were raised.

use std::time::Duration;

use peerfill_crds::Group;
use peerfill_store::Millis;

const UNSET_TTL: Duration = Duration::from_secs(300);
const MOST_RAISES: usize = 8;

/// The group's time for a value, or for the origin's word that there is none. `None` is for ever.
pub(crate) fn group_ttl(group: &Group, is_absence: bool) -> Option<Duration> {
    if is_absence {
        return Some(group.negative_ttl());
    }
    Some(group.ttl.map_or(UNSET_TTL, |ttl| ttl.0)).filter(|ttl| !ttl.is_zero())
}

/// Both of the group's times, indexed by whether the time is for an absence. For ever is the longest duration.
fn times(group: &Group) -> [Duration; 2] {
    [false, true].map(|is_absence| group_ttl(group, is_absence).unwrap_or(Duration::MAX))
}

/// Whether the change may shorten some value.
pub(crate) fn lowers_ttl(before: &Group, after: &Group) -> bool {
    times(before).into_iter().zip(times(after)).any(|(before, after)| after < before)
}

/// A value that was cached under a lower time keeps that time. Otherwise someone who lowered `ttl` to be rid of bad
/// values would bring them back by restoring it.
#[derive(Clone, Default)]
pub(crate) struct Raises(Vec<Raise>);

#[derive(Clone, Copy)]
struct Raise {
    at_unix: Millis,
    /// As [`times`] gives them.
    times_before: [Duration; 2],
}

impl Raises {
    pub(super) fn after_change(&self, before: &Group, after: &Group, unix_now: Millis) -> Self {
        let mut raises = self.0.clone();
        // A change raises a time if undoing it would lower one.
        if lowers_ttl(after, before) {
            raises.push(Raise { at_unix: unix_now, times_before: times(before) });
        }
        if raises.len() > MOST_RAISES {
            // The two oldest become one, which can only make some value expire sooner.
            let oldest = raises.remove(0).times_before;
            raises[0].times_before = [0, 1].map(|kind| oldest[kind].min(raises[0].times_before[kind]));
        }
        Self(raises)
    }

    /// The lowest time that the group had after this moment and has no longer.
    pub(crate) fn lowest_since(&self, unix: Millis, is_absence: bool) -> Option<Duration> {
        let later = self.0.iter().filter(|raise| unix < raise.at_unix);
        later.map(|raise| raise.times_before[usize::from(is_absence)]).min().filter(|time| *time < Duration::MAX)
    }
}

#[cfg(test)]
mod tests {
    use peerfill_crds::Span;

    use super::*;

    #[test]
    fn a_lower_time_holds_for_what_was_loaded_before_it_was_raised_however_many_raises_follow() {
        let group = |seconds| Group { ttl: Some(Span(Duration::from_secs(seconds))), ..Group::named("a") };
        let raise = |raises: Raises, from| raises.after_change(&group(from), &group(from + 1), Millis(from * 100));
        let lowest = |raises: &Raises, at| raises.lowest_since(Millis(at), false).map(|time| time.as_secs());
        let few = (1..=3).fold(Raises::default(), raise);
        assert_eq!([99, 100, 299, 300].map(|at| lowest(&few, at)), [Some(1), Some(2), Some(3), None]);
        let many = (4..=20).fold(few, raise);
        assert_eq!((many.0.len(), lowest(&many, 99), lowest(&many, 1999)), (MOST_RAISES, Some(1), Some(20)));
        assert!(Raises::default().after_change(&group(9), &group(1), Millis(1)).0.is_empty());
    }
}
