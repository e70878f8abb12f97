//! Time and tasks. A node's clock and timers are tokio's, which a simulation pauses, and its tasks start here, so that
//! a simulation can freeze them.

use std::ops::Add;
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

/// Microseconds on one node's own monotonic clock. It means nothing to another node, so it never crosses the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub u64);

impl Moment {
    pub const NEVER: Self = Self(u64::MAX);

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }

    /// When something that has `ttl` left now runs out.
    pub fn expiry(self, ttl: Option<Duration>) -> Self {
        ttl.map_or(Self::NEVER, |ttl| self + ttl)
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_micros().try_into().unwrap_or(u64::MAX)))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Clock {
    start: Instant,
    unix_micros_at_start: u64,
}

impl Clock {
    pub fn system() -> Self {
        let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self::starting_at(since_1970.as_micros() as u64)
    }

    pub fn starting_at(unix_micros: u64) -> Self {
        Self { start: Instant::now(), unix_micros_at_start: unix_micros }
    }

    pub fn now(&self) -> Moment {
        Moment(self.start.elapsed().as_micros() as u64)
    }

    pub fn unix_micros(&self, moment: Moment) -> u64 {
        self.unix_micros_at_start.saturating_add(moment.0)
    }

    pub(crate) fn moment_at(&self, unix_micros: u64) -> Moment {
        if unix_micros == u64::MAX {
            Moment::NEVER
        } else {
            Moment(unix_micros.saturating_sub(self.unix_micros_at_start))
        }
    }
}

pub trait Tasks: Send + Sync {
    fn spawn(&self, task: BoxFuture<'static, ()>);
}

pub struct TokioTasks;

impl Tasks for TokioTasks {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task);
    }
}

/// Looks again whenever `changed` wakes its waiters, and says whether it came to be so in time.
pub async fn wait_until(changed: &Notify, patience: Duration, is_so: impl Fn() -> bool) -> bool {
    let wait = async {
        loop {
            let changed = changed.notified();
            if is_so() {
                return;
            }
            changed.await;
        }
    };
    is_so() || timeout(patience, wait).await.is_ok()
}

pub fn seconds_rounded_up(time: Duration) -> u64 {
    time.as_secs().saturating_add(u64::from(time.subsec_nanos() > 0))
}
