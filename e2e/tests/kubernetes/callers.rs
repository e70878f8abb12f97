//! Callers that each make one call at a time through a fault, and note what failed and for how long they got nowhere.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use peerfill_e2e::{Call, Reply, eventually};
use tokio::task::JoinSet;

const REST: Duration = Duration::from_millis(20);

/// They run until they are stopped or dropped. No call is made again.
#[derive(Default)]
pub(crate) struct Callers {
    tasks: JoinSet<Outcome>,
    /// How many turns each has ended.
    turns: Vec<Arc<AtomicU64>>,
    stopping: Arc<AtomicBool>,
}

#[derive(Debug)]
pub(crate) struct Outcome {
    pub turns: u64,
    pub failures: Vec<Failure>,
    /// The longest time between two turns that succeeded.
    pub pause: Duration,
}

#[derive(Debug)]
pub(crate) struct Failure {
    /// The kind of call.
    pub call: &'static str,
    pub reply: Reply,
}

/// Fails unless the reply is a success.
pub(crate) async fn succeed(kind: &'static str, call: Call) -> Result<Reply, Failure> {
    let reply = call.await;
    if (200..300).contains(&reply.status) { Ok(reply) } else { Err(Failure { call: kind, reply }) }
}

pub(crate) fn longest_pause(outcomes: &[Outcome]) -> Duration {
    outcomes.iter().map(|outcome| outcome.pause).max().unwrap_or_default()
}

impl Callers {
    /// `turn` is given the turn's number.
    pub(crate) fn add<Turn>(&mut self, turn: impl Fn(u64) -> Turn + Send + 'static)
    where
        Turn: Future<Output = Result<(), Failure>> + Send,
    {
        let turns = Arc::<AtomicU64>::default();
        let stopping = self.stopping.clone();
        self.turns.push(turns.clone());
        self.tasks.spawn(async move {
            let mut outcome = Outcome { turns: 0, failures: Vec::new(), pause: Duration::ZERO };
            let mut last_success = Instant::now();
            while !stopping.load(SeqCst) {
                let result = turn(outcome.turns).await;
                outcome.pause = outcome.pause.max(last_success.elapsed());
                match result {
                    Ok(()) => last_success = Instant::now(),
                    Err(failure) => outcome.failures.push(failure),
                }
                outcome.turns += 1;
                turns.store(outcome.turns, SeqCst);
                tokio::time::sleep(REST).await;
            }
            outcome
        });
    }

    /// Returns once each has ended `count` more turns.
    pub(crate) async fn wait_for_turns(&mut self, count: u64) {
        let goals: Vec<_> = self.turns.iter().map(|turns| turns.load(SeqCst) + count).collect();
        eventually("the callers have taken their turns", async || {
            assert!(self.tasks.try_join_next().is_none(), "a caller has panicked");
            self.turns.iter().zip(&goals).all(|(turns, goal)| turns.load(SeqCst) >= *goal)
        })
        .await;
    }

    pub(crate) async fn stop(self) -> Vec<Outcome> {
        self.stopping.store(true, SeqCst);
        self.tasks.join_all().await
    }
}
