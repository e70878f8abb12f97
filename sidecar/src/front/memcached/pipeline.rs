//! The requests of one connection that have to wait. Those that may overlap run side by side.

use std::io;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join, join_all};
use peerfill_node::Api;
use peerfill_node::command::Outcome;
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
const JOB_BYTES: usize = 8 << 10;

struct Job {
    form: Form,
    key: Key<'static>,
    rmw: ItemRmw,
    progress: Progress,
    ends_list: bool,
    _memory: Option<Reservation>,
}

enum Progress {
    /// A read, which goes to its owner with the round's others.
    Wanted,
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
        let may_join = (1..self.depth).contains(&self.jobs.len())
            && run::may_overlap(&self.jobs[0].rmw, &rmw)
            && self.jobs.iter().all(|job| job.key.hash != key.hash);
        let memory = may_join.then(|| api.budget().try_reserve(JOB_BYTES, Purpose::Load)).flatten();
        if memory.is_none() {
            self.settle(api, replies).await?;
        }
        let progress = match run::as_read(&rmw) {
            Some(_) => Progress::Wanted,
            None => {
                let mut running = run::order(api.clone(), key.clone(), rmw, record).boxed();
                (&mut running).now_or_never().map_or(Progress::Running(running), Progress::Done)
            }
        };
        match progress {
            Progress::Done(outcome) if self.is_empty() => replies.send(&form, &rmw, &key, outcome).await,
            progress => {
                self.jobs.push(Job { form, key, rmw, progress, ends_list: false, _memory: memory });
                Ok(())
            }
        }
    }

    /// Finishes every request, and answers them in order.
    pub(super) async fn settle(&mut self, api: &Api, replies: &mut Replies<'_>) -> io::Result<()> {
        if self.is_empty() { Ok(()) } else { Box::pin(self.run_round(api, replies)).await }
    }

    async fn run_round(&mut self, api: &Api, replies: &mut Replies<'_>) -> io::Result<()> {
        let mut jobs = std::mem::take(&mut self.jobs);
        let reads = jobs.iter().filter_map(|job| Some((job.key.clone(), run::as_read(&job.rmw)?))).collect();
        let writes = jobs.iter_mut().filter(|job| matches!(job.progress, Progress::Running(_))).map(async |job| {
            if let Progress::Running(running) = &mut job.progress {
                job.progress = Progress::Done(running.await);
            }
        });
        let (read, _) = join(run::reads(api, reads), join_all(writes)).await;
        if let Some(largest) = read.iter().flatten().filter_map(|it| Some(it.found()?.record.value().len())).max() {
            self.depth = (api.budget().ledger().capacity() / ROUND_SHARE / largest.max(1)).clamp(1, MAX_DEPTH);
        }
        let mut read = read.into_iter();
        for Job { form, key, rmw, progress, ends_list, .. } in jobs {
            let outcome = match progress {
                Progress::Done(outcome) => outcome,
                _ => run::after_read(api, &key, rmw, read.next().unwrap_or_else(|| Err(run::missing_outcome()))).await,
            };
            replies.send(&form, &rmw, &key, outcome).await?;
            if ends_list {
                replies.end_list(&form).await?;
            }
        }
        Ok(())
    }
}
