//! A subscriber's node's part in events: it polls every member for as long as that may have some.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use peerfill_crds::{MAX_MEMBERS, Member};
use peerfill_store::clock::Moment;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::GroupId;
use peerfill_store::{Purpose, Reservation};
use tokio::time::sleep;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::base::Base;
use crate::current_view::CurrentView;
use crate::env::Env;
use crate::event_bus::EventBus;
use crate::events::{Bookmark, Inbox, Poll};
use crate::glob::Glob;
use crate::peer::{Request, Response};
use crate::ring::View;
use crate::rpc::Rpc;

const AGAIN: Duration = Duration::from_millis(100);
const BYTES_A_MEMBER: usize = 6 << 10;
/// Its task, and the notice that is being written.
const SUBSCRIPTION_BYTES: usize = 16 << 10;
/// Subscriptions may take one part in this many of the capacity.
const SUBSCRIPTIONS_SHARE: usize = 16;

#[derive(Clone)]
pub(crate) struct Subscriptions {
    env: Arc<Env>,
    view: Arc<CurrentView>,
    events: Arc<EventBus>,
    rpc: Arc<Rpc>,
    in_inboxes: Arc<AtomicUsize>,
}

/// The polls end when it is dropped.
pub struct Subscription {
    pub inbox: Arc<Inbox>,
    env: Arc<Env>,
    _polling: DropGuard,
    _memory: Reservation,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.env.metrics.events.subscribers.dec();
    }
}

/// One subscriber's polls.
struct Polling {
    node: Subscriptions,
    group: String,
    glob: Vec<u8>,
    began: Moment,
    inbox: Arc<Inbox>,
}

/// How far a subscriber has got with one member.
struct Feed {
    member: Arc<Member>,
    from: Option<Bookmark>,
    /// Whether events may be missed if it does not answer.
    is_expected: bool,
}

impl Subscriptions {
    pub(crate) fn new(base: &Base, events: &Arc<EventBus>, rpc: &Arc<Rpc>) -> Self {
        Self {
            env: base.env.clone(),
            view: base.view.clone(),
            events: events.clone(),
            rpc: rpc.clone(),
            in_inboxes: Arc::default(),
        }
    }

    /// Returns once every member in reach is keeping events for it.
    pub(crate) async fn subscribe(&self, group: GroupId, glob: &[u8]) -> Result<Subscription, Failure> {
        Glob::parse(glob)?;
        let inbox = Arc::new(Inbox::new(self.in_inboxes.clone()));
        let polling = Polling {
            node: self.clone(),
            group: self.env.group_name(group),
            glob: glob.to_vec(),
            began: self.env.now(),
            inbox: inbox.clone(),
        };
        let mut feeds: Vec<_> = polling.members(&self.view.get()).map(Feed::new).collect();
        let bytes = SUBSCRIPTION_BYTES + feeds.len() * BYTES_A_MEMBER;
        let mut memory = self.env.budget.reserve(bytes, Purpose::Connection).await?;
        memory.touch(usize::MAX);
        let ended = CancellationToken::new();
        let others = self.env.metrics.events.subscribers.inc() as usize;
        let subscription =
            Subscription { inbox, env: self.env.clone(), _polling: ended.clone().drop_guard(), _memory: memory };
        if others * bytes >= self.env.budget.ledger().capacity() / SUBSCRIPTIONS_SHARE {
            let cause = "this node has no memory for more subscribers; share one subscription, or raise `memory`";
            return Err(FailureKind::Unavailable.because(cause));
        }
        join_all(feeds.iter_mut().map(|feed| polling.poll(feed))).await;
        self.env.spawn(async move { _ = ended.run_until_cancelled(polling.follow_members(feeds)).await });
        Ok(subscription)
    }
}

impl Feed {
    fn new(member: Arc<Member>) -> Self {
        Self { member, from: None, is_expected: false }
    }
}

impl Polling {
    /// With the leavers, whose last events may still be unread.
    fn members(&self, view: &View) -> impl Iterator<Item = Arc<Member>> {
        let own = view.ring.member(&self.node.env.name).cloned().map(Arc::new);
        view.peers.values().map(|peer| peer.member.clone()).chain(own)
    }

    async fn follow_members(&self, feeds: Vec<Feed>) {
        let mut followed: BTreeSet<_> = feeds.iter().map(|feed| feed.member.name.clone()).collect();
        let mut running: FuturesUnordered<_> = feeds.into_iter().map(|feed| self.follow(feed)).collect();
        // Of members that have gone. One may be in the ring again with its log still open.
        let mut bookmarks = BTreeMap::new();
        loop {
            let changed = self.node.view.changed();
            for member in self.members(&self.node.view.get()).filter(|member| followed.insert(member.name.clone())) {
                running.push(self.follow(Feed { from: bookmarks.remove(&member.name).flatten(), ..Feed::new(member) }));
            }
            tokio::select! {
                biased;
                Some(feed) = running.next() => {
                    followed.remove(&feed.member.name);
                    if bookmarks.len() >= MAX_MEMBERS {
                        bookmarks.pop_first();
                    }
                    bookmarks.insert(feed.member.name.clone(), feed.from);
                }
                () = changed => {}
            }
        }
    }

    async fn follow(&self, mut feed: Feed) -> Feed {
        loop {
            let view = self.node.view.get();
            let has_gone = !view.peers.contains_key(&feed.member.name) && view.ring.member(&feed.member.name).is_none();
            match self.poll(&mut feed).await {
                None | Some(0) if has_gone => return feed,
                None => sleep(AGAIN).await,
                Some(_) => {}
            }
        }
    }

    /// Returns how many events came, or `None` if no answer did.
    async fn poll(&self, feed: &mut Feed) -> Option<usize> {
        let Subscriptions { env, view, events, rpc, .. } = &self.node;
        let name = &feed.member.name;
        let poll = Poll {
            group: self.group.clone(),
            glob: self.glob.clone(),
            from: feed.from,
            subscribed_ago: env.now().since(self.began),
        };
        let answer = if *name == env.name {
            events.answer_poll(&poll).await.ok()
        } else {
            rpc.call_member(&feed.member, Request::Events(poll)).await
        };
        let Some(Response::News(news)) = answer else {
            // One that has yet to start has no events. One that is running, or may be, can have.
            let is_running = answer.is_some() || view.peek().reach(name).is_some_and(|it| it.times_out());
            if std::mem::take(&mut feed.is_expected) || feed.from.is_none() && is_running {
                feed.from.get_or_insert(Bookmark { log: 0, next: 0 });
                self.inbox.add_gap(name);
            }
            return None;
        };
        if feed.is_expected && feed.from.is_some_and(|from| from.log != news.next.log) {
            self.inbox.add_gap(name);
        }
        feed.from = Some(news.next);
        feed.is_expected = !news.is_leaving;
        let count = news.events.len();
        self.note_lost(news.lost);
        self.note_lost(self.inbox.add(news.events, &env.budget));
        Some(count)
    }

    fn note_lost(&self, count: u64) {
        if count > 0 {
            self.node.env.metrics.events.lost.inc_by(count);
            self.inbox.add_lost(count);
        }
    }
}
