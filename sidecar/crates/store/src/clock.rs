//! Time and tasks. A node's clock and timers are tokio's, which a simulation pauses, and its tasks start here, so that
//! a simulation can freeze them.

use std::ops::Add;
use std::sync::LazyLock;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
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

/// The system's wall clock less its monotonic one, in microseconds. NTP's slewing moves both, so only a step changes it.
static SYSTEM_OFFSET: AtomicI64 = AtomicI64::new(0);
static NO_OFFSET: AtomicI64 = AtomicI64::new(0);
/// Any smaller change may be an error of measurement.
const LEAST_STEP: Duration = Duration::from_millis(20);

/// Durations go by the monotonic clock. Unix times are that plus an offset, so one reading gives both.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    start: Instant,
    unix_micros_at_start: u64,
    offset: &'static AtomicI64,
    offset_at_start: i64,
}

impl Clock {
    pub fn system() -> Self {
        let (unix_micros, offset) =
            (0..100).find_map(|_| measure(LEAST_STEP / 4)).or_else(|| measure(Duration::MAX)).unwrap_or_default();
        Self { offset: &SYSTEM_OFFSET, offset_at_start: offset, ..Self::starting_at(unix_micros) }
    }

    /// Its wall clock never steps.
    pub fn starting_at(unix_micros: u64) -> Self {
        Self { start: Instant::now(), unix_micros_at_start: unix_micros, offset: &NO_OFFSET, offset_at_start: 0 }
    }

    /// The same clock, with Unix times that ignore every step.
    pub(crate) fn steady(&self) -> Self {
        Self { offset: &NO_OFFSET, offset_at_start: 0, ..*self }
    }

    /// Looks for a step of the system's wall clock. Unix times follow one only from then on.
    pub fn follow_wall_clock(&self) {
        if std::ptr::eq(self.offset, &SYSTEM_OFFSET) {
            measure(LEAST_STEP / 4);
        }
    }

    /// How far the wall clock has stepped since the start, in microseconds.
    pub fn step(&self) -> i64 {
        self.offset.load(Relaxed).saturating_sub(self.offset_at_start)
    }

    pub fn now(&self) -> Moment {
        Moment(self.start.elapsed().as_micros() as u64)
    }

    /// By the wall clock as it is now, so a later call may give less.
    pub fn unix_micros(&self, moment: Moment) -> u64 {
        shifted(self.steady_micros(moment), self.step())
    }

    /// By the wall clock as it was at the start. Peers compare these, so they must never step.
    pub fn steady_micros(&self, moment: Moment) -> u64 {
        self.unix_micros_at_start.saturating_add(moment.0)
    }

    pub(crate) fn moment_at(&self, unix_micros: u64) -> Moment {
        match shifted(unix_micros, self.step().saturating_neg()) {
            u64::MAX => Moment::NEVER,
            steady => Moment(steady.saturating_sub(self.unix_micros_at_start)),
        }
    }
}

/// Brings [`SYSTEM_OFFSET`] up to date, and returns the Unix time and the offset. `None` if the readings lie further apart
/// than `within`, as the thread was interrupted.
fn measure(within: Duration) -> Option<(u64, i64)> {
    static BASE: LazyLock<std::time::Instant> = LazyLock::new(std::time::Instant::now);
    let before = BASE.elapsed();
    let unix_micros = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as i64;
    (BASE.elapsed().saturating_sub(before) <= within).then_some(())?;
    let offset = unix_micros.saturating_sub(before.as_micros() as i64);
    let is_step = |known: i64| u128::from(known.abs_diff(offset)) >= LEAST_STEP.as_micros();
    let updated = SYSTEM_OFFSET.fetch_update(Relaxed, Relaxed, |known| is_step(known).then_some(offset));
    Some((unix_micros as u64, updated.err().unwrap_or(offset)))
}

/// A Unix time in microseconds, moved by a step. All ones is never, and stays so.
pub(crate) fn shifted(unix_micros: u64, step: i64) -> u64 {
    if unix_micros == u64::MAX { u64::MAX } else { unix_micros.saturating_add_signed(step) }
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
