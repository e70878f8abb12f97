//! The requests of one connection that have to wait, and are owed a reply. Those that may overlap run side by side.

use std::future::poll_fn;
use std::io;
use std::task::Poll;

use futures_util::future::{BoxFuture, join3};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use peerfill_node::Api;
use peerfill_node::command::{Outcome, Read, Reply};
use peerfill_node::rmw::item::ItemRmw;
use peerfill_store::key::Key;
use peerfill_store::{Purpose, Record, Reservation};

use super::protocol::Form;
use super::replies::Replies;
use super::run;

const FIRST_DEPTH: usize = 16;
const MAX_DEPTH: usize = 128;
/// The values that one round reads are to take one part in this many of memory, going by the last round's largest.
const ROUND_SHARE: usize = 16;
/// Its future, and a small value.
pub(super) const JOB_BYTES: usize = 8 << 10;

struct Job {
    form: Form,
    key: Key<'static>,
    rmw: ItemRmw,
    /// Its round takes it.
    progress: Option<Progress>,
    ends_list: bool,
    _memory: Option<Reservation>,
}

enum Progress {
    /// A read, which goes to its owner with the round's others.
    Wanted(Read),
    Running(BoxFuture<'static, Outcome>),
    Done(Outcome),
}

pub(super) struct Pipeline {
    jobs: Vec<Job>,
    depth: usize,
}

impl Default for Pipeline {
    fn default() -> Self {
        Self { jobs: Vec::new(), depth: FIRST_DEPTH }
    }
}

impl Pipeline {
    pub(super) fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }

    /// Whether a later request may run beside all of these.
    pub(super) fn lets_start(&self, key: &Key<'_>, rmw: &ItemRmw) -> bool {
        self.jobs.first().is_none_or(|first| run::may_overlap(&first.rmw, rmw))
            && self.jobs.iter().all(|job| job.key.hash != key.hash)
    }

    /// Has the list's end follow its last key, if that is still waiting.
    pub(super) fn try_ending_list(&mut self) -> bool {
        let last = self.jobs.last_mut().filter(|job| job.form.is_in_a_list() && !job.ends_list);
        last.map(|job| job.ends_list = true).is_some()
    }

    pub(super) async fn add(
        &mut self,
        api: &Api,
        replies: &mut Replies<'_>,
        form: Form,
        key: Key<'static>,
        rmw: ItemRmw,
        record: Option<Record>,
    ) -> io::Result<()> {
        let may_join = (1..self.depth).contains(&self.jobs.len()) && self.lets_start(&key, &rmw);
        let memory = may_join.then(|| api.budget().try_reserve(JOB_BYTES, Purpose::Load)).flatten();
        if memory.is_none() {
            self.settle(api, replies).await?;
        }
        let progress = match run::as_read(&rmw) {
            Some(read) => Progress::Wanted(read),
            None => {
                let mut running = run::order(api.clone(), key.clone(), rmw, record).boxed();
                (&mut running).now_or_never().map_or(Progress::Running(running), Progress::Done)
            }
        };
        match progress {
            Progress::Done(outcome) if self.is_empty() => replies.send(&form, &rmw, &key, outcome).await,
            progress => {
                self.jobs.push(Job { form, key, rmw, progress: Some(progress), ends_list: false, _memory: memory });
                Ok(())
            }
        }
    }

    /// Finishes every request, and answers them in order.
    pub(super) async fn settle(&mut self, api: &Api, replies: &mut Replies<'_>) -> io::Result<()> {
        if self.is_empty() { Ok(()) } else { Box::pin(self.run_round(api, replies)).await }
    }

    /// The commands run beside the answering, so a caller that is slow to read holds up none that is half done.
    async fn run_round(&mut self, api: &Api, replies: &mut Replies<'_>) -> io::Result<()> {
        let mut jobs = std::mem::take(&mut self.jobs);
        let outcomes = Mutex::new(vec![None; jobs.len()]);
        let mut reads = Vec::new();
        let mut places_of_reads = Vec::new();
        let mut writes = FuturesUnordered::new();
        for (place, job) in jobs.iter_mut().enumerate() {
            match job.progress.take() {
                Some(Progress::Wanted(read)) => {
                    reads.push((job.key.clone(), read));
                    places_of_reads.push(place);
                }
                Some(Progress::Running(running)) => writes.push(running.map(move |outcome| (place, outcome))),
                Some(Progress::Done(outcome)) => outcomes.lock()[place] = Some(outcome),
                None => {}
            }
        }
        let mut largest = None;
        let reading = run::reads(api, reads, |place, outcome| {
            largest = largest.max(outcome.as_ref().ok().and_then(Reply::found).map(|it| it.record.value().len()));
            outcomes.lock()[places_of_reads[place]] = Some(outcome);
        });
        let writing = async {
            while let Some((place, outcome)) = writes.next().await {
                outcomes.lock()[place] = Some(outcome);
            }
        };
        let ((), (), answered) = join3(reading, writing, answer_in_order(api, replies, jobs, &outcomes)).await;
        if let Some(largest) = largest {
            self.depth = (api.budget().ledger().capacity() / ROUND_SHARE / largest.max(1)).clamp(1, MAX_DEPTH);
        }
        answered
    }
}

/// Must be polled after the futures that fill `outcomes`, in the same task, as it sets no waker for them.
async fn answer_in_order(
    api: &Api,
    replies: &mut Replies<'_>,
    jobs: Vec<Job>,
    outcomes: &Mutex<Vec<Option<Outcome>>>,
) -> io::Result<()> {
    for (place, job) in jobs.into_iter().enumerate() {
        let Job { form, key, rmw, ends_list, .. } = &job;
        let finished = async {
            let outcome = poll_fn(|_| outcomes.lock()[place].take().map_or(Poll::Pending, Poll::Ready)).await;
            match run::as_read(rmw) {
                Some(_) => run::after_read(api, key, *rmw, outcome).await,
                None => outcome,
            }
        };
        let outcome = replies.output.flush_during(finished).await?;
        replies.send(form, rmw, key, outcome).await?;
        if *ends_list {
            replies.end_list(form).await?;
        }
    }
    Ok(())
}
