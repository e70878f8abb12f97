//! Sharing the workers between long work, such as purges, large batches and subscribers' patterns, and everything else.
//!
//! To yield now and then is not enough: a heartbeat would still wait for one step of every such task, and a caller can
//! start thousands. So all long work together gets about a millisecond. Then it queues, and only a few of its tasks go
//! on each time that the scheduler has run everything else.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use peerfill_store::clock::Tasks;
use tokio::sync::oneshot;
use tokio::task::yield_now;
use tokio::time::Instant;

const SLICE: Duration = Duration::from_micros(500);
/// A slice also ends after this many steps, so that other tasks get their turns in a simulation, whose clock stands still.
const MOST_STEPS: u32 = 32;
const ALL_SLICES_A_ROUND: Duration = Duration::from_millis(1);
const RELEASED_A_ROUND: usize = 4;

pub(crate) struct TimeSlices {
    tasks: Arc<dyn Tasks>,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// In this round.
    spent: Duration,
    /// One for each request that is waiting, which bounds them.
    queue: VecDeque<oneshot::Sender<()>>,
    is_releasing: bool,
}

/// Leave to do long work. The time counts until it is dropped.
pub struct TimeSlice<'a> {
    slices: &'a TimeSlices,
    /// `None` while it waits for its next slice.
    began: Option<Instant>,
    steps: u32,
}

impl TimeSlices {
    pub(crate) fn new(tasks: Arc<dyn Tasks>) -> Self {
        Self { tasks, state: Arc::default() }
    }

    pub(crate) async fn take(&self) -> TimeSlice<'_> {
        let mut slice = TimeSlice { slices: self, began: None, steps: 0 };
        slice.begin().await;
        slice
    }

    /// `None` if there is time left in this round.
    fn join_queue(&self) -> Option<oneshot::Receiver<()>> {
        let mut state = self.state.lock();
        if state.spent < ALL_SLICES_A_ROUND {
            return None;
        }
        let (release, released) = oneshot::channel();
        state.queue.push_back(release);
        if !std::mem::replace(&mut state.is_releasing, true) {
            self.tasks.spawn(Box::pin(keep_releasing(self.state.clone())));
        }
        Some(released)
    }
}

/// In a task of its own, so that the queue moves whatever becomes of the requests in it.
async fn keep_releasing(state: Arc<Mutex<State>>) {
    loop {
        // tokio comes back here only after it has run the other tasks and looked at the sockets.
        yield_now().await;
        let mut state = state.lock();
        state.spent = Duration::ZERO;
        let count = state.queue.len().min(RELEASED_A_ROUND);
        state.queue.drain(..count).for_each(|release| _ = release.send(()));
        if state.queue.is_empty() {
            state.is_releasing = false;
            return;
        }
    }
}

impl TimeSlice<'_> {
    async fn begin(&mut self) {
        if let Some(released) = self.slices.join_queue() {
            let _ = released.await;
        }
        self.began = Some(Instant::now());
        self.steps = 0;
    }

    fn end(&mut self) {
        if let Some(began) = self.began.take() {
            self.slices.state.lock().spent += began.elapsed();
        }
    }

    /// Call it after each step of the work. Once the slice is over, it lets other tasks run, and waits for another.
    pub async fn renew_if_over(&mut self) {
        self.steps += 1;
        if self.steps >= MOST_STEPS || self.began.is_none_or(|began| began.elapsed() >= SLICE) {
            self.end();
            yield_now().await;
            self.begin().await;
        }
    }
}

impl Drop for TimeSlice<'_> {
    fn drop(&mut self) {
        self.end();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::Relaxed;

    use peerfill_store::clock::TokioTasks;
    use tokio::task::JoinSet;

    use super::*;

    #[tokio::test]
    async fn another_task_waits_for_a_few_slices_however_many_tasks_want_one() {
        const TASKS: usize = 200;
        const ALL_STEPS: usize = 2 * TASKS;
        let slices = Arc::new(TimeSlices::new(Arc::new(TokioTasks)));
        let steps = Arc::new(AtomicUsize::new(0));
        let work = async |slices: Arc<TimeSlices>, steps: Arc<AtomicUsize>| {
            let mut slice = slices.take().await;
            for _ in 0..2 {
                std::thread::sleep(SLICE);
                steps.fetch_add(1, Relaxed);
                slice.renew_if_over().await;
            }
        };
        let _tasks: JoinSet<_> = (0..TASKS).map(|_| work(slices.clone(), steps.clone())).collect();
        let other = tokio::spawn(async move {
            let mut most_between_turns = 0;
            while let before @ ..ALL_STEPS = steps.load(Relaxed) {
                yield_now().await;
                most_between_turns = most_between_turns.max(steps.load(Relaxed) - before);
            }
            most_between_turns
        });
        assert!(other.await.unwrap() <= 4 * RELEASED_A_ROUND);
    }
}
