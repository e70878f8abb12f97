//! Rate limits. A limit's entry ends when its whole allowance is back, and a request that is denied changes nothing.

use std::time::Duration;

use peerfill_crds::{Algorithm, RateLimit};
use peerfill_store::failure::FailureKind;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::decision::{Decision, RmwInput};
use super::reply::{Allowance, RmwReply};

/// A sliding window keeps this many times exactly. Past that, requests within this part of the window share one.
const EXACT_RUNS: usize = 64;
/// Only a window that is changed from request to request gets this far.
const MOST_RUNS: usize = 192;

/// A [`RateLimit`] in a form that postcard can carry.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Limit {
    limit: u32,
    window_micros: u64,
    pub algorithm: Algorithm,
}

impl From<RateLimit> for Limit {
    fn from(rate: RateLimit) -> Self {
        Self { limit: rate.limit, window_micros: rate.window.0.as_micros() as u64, algorithm: rate.algorithm() }
    }
}

/// In postcard, as [`Window`] is. Times are microseconds.
#[derive(Serialize, Deserialize)]
struct Bucket {
    /// What had been taken at the write. A token is `window` of these, so `limit` of them come back each microsecond.
    taken: u128,
    window: u64,
}

#[derive(Default, Serialize, Deserialize)]
struct Window {
    /// The oldest first.
    runs: Vec<Run>,
    /// The age of the newest run's first request.
    newest_began: u64,
}

#[derive(Serialize, Deserialize)]
struct Run {
    /// That of its last request, so that none leaves the window early.
    age: u64,
    count: u32,
}

/// The state, and the microseconds since it was written.
fn read<T: DeserializeOwned>(input: &RmwInput<'_>) -> Option<(T, u64)> {
    let (bytes, left) = input.kept()?;
    let (lifetime, state): (u64, T) = postcard::from_bytes(bytes).ok()?;
    Some((state, lifetime.saturating_sub(left.as_micros() as u64)))
}

fn allow(input: &RmwInput<'_>, state: impl Serialize, lifetime: u64, remaining: u32) -> Decision {
    let state = postcard::to_stdvec(&(lifetime, state)).unwrap_or_default();
    let whole_in = Duration::from_micros(lifetime);
    input.keep(&state, whole_in, RmwReply::Allowance(Allowance { remaining, whole_in, retry_in: None }))
}

fn deny(whole_in: u64, retry_in: u64) -> Decision {
    let whole_in = Duration::from_micros(whole_in);
    let retry_in = Some(Duration::from_micros(retry_in));
    Decision::Leave(Ok(RmwReply::Allowance(Allowance { remaining: 0, whole_in, retry_in })))
}

impl Limit {
    pub(super) fn decide(&self, input: &RmwInput<'_>) -> Decision {
        match self.algorithm {
            _ if self.limit == 0 || self.window_micros == 0 => {
                Decision::Leave(Err(FailureKind::BadInput.because("a limit and its window must be more than 0")))
            }
            Algorithm::TokenBucket => self.take_token(input),
            Algorithm::SlidingWindow => self.enter_window(input),
        }
    }

    fn take_token(&self, input: &RmwInput<'_>) -> Decision {
        let rate = u128::from(self.limit);
        let token = u128::from(self.window_micros);
        let full = rate * token;
        let time_for = |amount: u128| amount.div_ceil(rate) as u64;
        let taken = read::<Bucket>(input).map_or(0, |(bucket, elapsed)| {
            let taken = bucket.taken.saturating_mul(token).div_ceil(bucket.window.max(1).into());
            taken.min(full).saturating_sub(u128::from(elapsed) * rate)
        });
        match full.checked_sub(taken + token) {
            Some(left) => {
                let bucket = Bucket { taken: taken + token, window: self.window_micros };
                allow(input, bucket, time_for(taken + token), (left / token) as u32)
            }
            None => deny(time_for(taken), time_for(taken + token - full)),
        }
    }

    fn enter_window(&self, input: &RmwInput<'_>) -> Decision {
        let (Window { mut runs, newest_began }, elapsed) = read(input).unwrap_or_default();
        let window = self.window_micros;
        runs.iter_mut().for_each(|run| run.age = run.age.saturating_add(elapsed));
        runs.retain(|run| run.age < window);
        let mut inside = 0_u32;
        for run in runs.iter().rev() {
            inside = inside.saturating_add(run.count);
            if inside >= self.limit {
                return deny(window - runs.last().map_or(0, |newest| newest.age), window - run.age);
            }
        }
        let mut newest_began = newest_began.saturating_add(elapsed);
        let is_crowded =
            runs.len() >= MOST_RUNS || runs.len() >= EXACT_RUNS && newest_began < window / EXACT_RUNS as u64;
        match runs.last_mut().filter(|_| is_crowded) {
            Some(newest) => *newest = Run { age: 0, count: newest.count + 1 },
            None => {
                runs.push(Run { age: 0, count: 1 });
                newest_began = 0;
            }
        }
        allow(input, Window { runs, newest_began }, window, self.limit - inside - 1)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::rmw::Rmw;
    use crate::rmw::one_key::OneKey;

    fn ask(one_key: &mut OneKey, algorithm: Algorithm, limit: u32, window: Duration) -> Allowance {
        match one_key.run(Rmw::Limit(Limit { limit, window_micros: window.as_micros() as u64, algorithm })) {
            Ok(RmwReply::Allowance(allowance)) => allowance,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn a_burst_gets_exactly_the_limit_and_is_told_to_the_microsecond_when_there_is_more() {
        for algorithm in [Algorithm::TokenBucket, Algorithm::SlidingWindow] {
            for (limit, window) in [(1, 1000), (3, 1_000_000), (7, 60_000_000), (1000, 1001)] {
                let mut one_key = OneKey::default();
                let window = Duration::from_micros(window);
                for remaining in (0..limit).rev() {
                    let allowance = ask(&mut one_key, algorithm, limit, window);
                    assert_eq!((allowance.remaining, allowance.retry_in), (remaining, None));
                }
                let denied = ask(&mut one_key, algorithm, limit, window);
                assert_eq!(denied.whole_in, window);
                one_key.now += denied.retry_in.unwrap() - Duration::from_micros(1);
                assert!(ask(&mut one_key, algorithm, limit, window).retry_in.is_some());
                one_key.now += Duration::from_micros(1);
                assert_eq!(ask(&mut one_key, algorithm, limit, window).retry_in, None);
            }
        }
    }

    #[test]
    fn a_bucket_that_is_kept_empty_gives_its_rate_with_no_rounding_lost() {
        let mut one_key = OneKey::default();
        let mut allowed = 0;
        for _ in 0..=3000 {
            while ask(&mut one_key, Algorithm::TokenBucket, 7, Duration::from_secs(3)).retry_in.is_none() {
                allowed += 1;
            }
            one_key.now += Duration::from_millis(10);
        }
        assert_eq!(allowed, 7 + 70);
    }

    #[test]
    fn no_window_has_more_than_the_limit_and_none_is_denied_a_64th_of_it_late() {
        let window = Duration::from_secs(64);
        for (seed, limit, late) in [(1, 10, 0), (2, 64, 0), (3, 500, 1)] {
            let mut random = StdRng::seed_from_u64(seed);
            let mut one_key = OneKey::default();
            let mut allowed = Vec::new();
            for _ in 0..4000 {
                one_key.now += window.mul_f64(random.random::<f64>().powi(3) * 2.0 / f64::from(limit));
                let is_allowed = ask(&mut one_key, Algorithm::SlidingWindow, limit, window).retry_in.is_none();
                let within = |span| allowed.iter().rev().take_while(|at| **at + span > one_key.now).count() as u32;
                if is_allowed {
                    assert!(within(window) < limit);
                    allowed.push(one_key.now);
                } else {
                    assert!(within(window + Duration::from_secs(late) + Duration::from_micros(100)) >= limit);
                }
                assert!(one_key.entry.as_ref().unwrap().0.value().len() < 1024);
            }
            assert!((1500..3500).contains(&allowed.len()), "{}", allowed.len());
        }
    }

    #[test]
    fn what_was_taken_counts_against_a_changed_limit() {
        for algorithm in [Algorithm::TokenBucket, Algorithm::SlidingWindow] {
            let mut one_key = OneKey::default();
            let minute = Duration::from_secs(60);
            (0..5).for_each(|_| _ = ask(&mut one_key, algorithm, 10, minute));
            assert!(ask(&mut one_key, algorithm, 5, minute).retry_in.is_some());
            assert_eq!(ask(&mut one_key, algorithm, 20, minute * 2).remaining, 14);
        }
    }

    /// Members of neighbouring releases must agree on these bytes.
    #[test]
    fn the_encodings_never_change() {
        for (algorithm, bytes) in
            [(Algorithm::TokenBucket, &[50, 100, 100][..]), (Algorithm::SlidingWindow, &[100, 1, 0, 1, 0])]
        {
            let mut one_key = OneKey::default();
            ask(&mut one_key, algorithm, 2, Duration::from_micros(100));
            assert_eq!(one_key.entry.unwrap().0.value(), bytes);
        }
    }
}
