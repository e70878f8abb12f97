//! From what the node replied to what the caller is told, and the count of that.

use std::io;

use futures_util::StreamExt;
use peerfill_node::Api;
use peerfill_node::command::{Fetched, Found, Outcome, Reply, StreamName};
use peerfill_node::metrics::memcached::{Ending, Verb};
use peerfill_node::rmw::item::{Action, ItemInfo, ItemReply, ItemRmw, Retrieval};
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;

use super::protocol::{Answer, Form};
use super::run;
use super::wire::Output;

pub(super) struct Replies<'a> {
    api: &'a Api,
    pub output: Output<'a>,
    /// The first among the keys of a text `get`. It takes the place of `END`, so that it is not taken for a miss.
    list_failure: Option<Failure>,
}

impl<'a> Replies<'a> {
    pub(super) fn new(api: &'a Api, output: Output<'a>) -> Self {
        Self { api, output, list_failure: None }
    }

    /// For a request that names no key.
    pub(super) async fn say(&mut self, form: &Form, answer: Answer<'_>) -> io::Result<()> {
        if matches!(answer, Answer::Rejected(_)) {
            self.api.metrics().fronts.memcached.count(Verb::Other, Ending::Error);
            self.list_failure = None;
        }
        form.write(self.output.room().await?, &[], answer);
        Ok(())
    }

    pub(super) async fn end_list(&mut self, form: &Form) -> io::Result<()> {
        let failure = self.list_failure.take();
        self.say(form, failure.as_ref().map_or(Answer::Done, Answer::Failed)).await
    }

    pub(super) async fn fail(&mut self, form: &Form, rmw: &ItemRmw, failure: Failure) -> io::Result<()> {
        self.api.metrics().fronts.memcached.count(verb(rmw), Ending::Error);
        if !form.is_in_a_list() {
            return self.say(form, Answer::Failed(&failure)).await;
        }
        self.list_failure.get_or_insert(failure);
        Ok(())
    }

    pub(super) async fn send(
        &mut self,
        form: &Form,
        rmw: &ItemRmw,
        key: &Key<'static>,
        outcome: Outcome,
    ) -> io::Result<()> {
        let answer = match outcome {
            Ok(Reply::Value(found) | Reply::Fetched(Fetched { found, stream: None, .. })) => {
                return self.send_stored(form, rmw, &key.bytes, &found).await;
            }
            Ok(Reply::Fetched(Fetched { found, stream: Some(stream), .. })) => {
                return Box::pin(self.send_streamed(form, rmw, key, &found, stream)).await;
            }
            Ok(reply) => match answer_to(&reply) {
                Some(answer) => answer,
                None => return self.fail(form, rmw, Failure::unfitting_reply()).await,
            },
            Err(failure) => return self.fail(form, rmw, failure).await,
        };
        self.begin(form, rmw, &key.bytes, answer).await.map(drop)
    }

    pub(super) async fn send_stored(
        &mut self,
        form: &Form,
        rmw: &ItemRmw,
        key: &[u8],
        found: &Found,
    ) -> io::Result<()> {
        if self.begin(form, rmw, key, answer_with(found)).await? {
            self.output.push(found.record.value()).await?;
            self.output.push(form.after_value()).await?;
        }
        Ok(())
    }

    /// A failure on the way closes the connection short of the length, as nothing else can tell of it.
    async fn send_streamed(
        &mut self,
        form: &Form,
        rmw: &ItemRmw,
        key: &Key<'static>,
        found: &Found,
        stream: StreamName,
    ) -> io::Result<()> {
        let read = run::read_for(&Retrieval { wants_value: true, ..Retrieval::default() });
        let stream = self.api.open_stream(key, &read, &found.record, &stream);
        let Some(length) = stream.length() else {
            let cause = "the origin sent no Content-Length for this value; read it over HTTP, or raise `maxValueSize`";
            return self.fail(form, rmw, FailureKind::TooLarge.because(cause)).await;
        };
        if self.begin(form, rmw, &key.bytes, Answer::Item(ItemInfo { length, ..ItemInfo::of(found) })).await? {
            let mut pieces = stream.pieces(0..length);
            let mut left = length;
            while left > 0 && !self.output.caller_has_left() {
                let piece = pieces.next().await.ok_or(io::ErrorKind::UnexpectedEof)?.map_err(io::Error::other)?;
                self.output.push(piece.value()).await?;
                left = left.saturating_sub(piece.length());
            }
            self.output.push(form.after_value()).await?;
        }
        Ok(())
    }

    /// Returns whether a value is to follow.
    async fn begin(&mut self, form: &Form, rmw: &ItemRmw, key: &[u8], answer: Answer<'_>) -> io::Result<bool> {
        count(self.api, rmw, answer);
        Ok(form.write(self.output.room().await?, key, answer))
    }
}

/// Counts a request that gets no reply.
pub(super) fn count_noreply(api: &Api, rmw: &ItemRmw, outcome: &Outcome) {
    match outcome.as_ref().ok().and_then(answer_to) {
        Some(answer) => count(api, rmw, answer),
        None => api.metrics().fronts.memcached.count(verb(rmw), Ending::Error),
    }
}

fn answer_to(reply: &Reply) -> Option<Answer<'static>> {
    Some(match reply {
        Reply::Value(found) | Reply::Fetched(Fetched { found, .. }) => answer_with(found),
        Reply::Written { version } => Answer::Item(ItemInfo { cas: *version, ..ItemInfo::default() }),
        Reply::Deleted => Answer::Item(ItemInfo::default()),
        Reply::Item(ItemReply::Done(info)) => Answer::Item(*info),
        Reply::Absent | Reply::Item(ItemReply::Missing) => Answer::Missing,
        Reply::Item(ItemReply::Differs) => Answer::Differs,
        Reply::Item(ItemReply::NotStored) => Answer::NotStored,
        Reply::Item(ItemReply::NotANumber) => Answer::NotANumber,
        _ => return None,
    })
}

fn answer_with(found: &Found) -> Answer<'static> {
    if found.record.is_absence() { Answer::Missing } else { Answer::Item(ItemInfo::of(found)) }
}

fn count(api: &Api, rmw: &ItemRmw, answer: Answer<'_>) {
    let ending = match answer {
        Answer::Item(_) => Ending::Done,
        Answer::Missing => Ending::Absent,
        Answer::Differs | Answer::NotStored => Ending::Conflict,
        _ => Ending::Error,
    };
    let counts = &api.metrics().fronts.memcached;
    counts.count(verb(rmw), ending);
    match rmw.action {
        Action::Store { .. } if rmw.cas.is_some() => _ = counts.stats.cas[ending].inc(),
        Action::Count(count) if count.is_down => _ = counts.stats.decr[ending].inc(),
        Action::Count(_) => _ = counts.stats.incr[ending].inc(),
        _ => {}
    }
}

fn verb(rmw: &ItemRmw) -> Verb {
    match rmw.action {
        Action::Retrieval(Retrieval { touch: Some(_), wants_value: false, .. }) => Verb::Touch,
        Action::Retrieval(_) => Verb::Get,
        Action::Store { .. } | Action::Join { .. } => Verb::Store,
        Action::Delete | Action::Invalidate { .. } => Verb::Delete,
        Action::Count(_) => Verb::Count,
    }
}
