//! A subscriber's node's part in events: it polls every member for as long as that may have some.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use peerfill_crds::{MAX_MEMBERS, Member};
use peerfill_store::clock::Moment;
use peerfill_store::failure::Failure;
use peerfill_store::key::GroupId;
use peerfill_store::{Purpose, Reservation};
use tokio::time::sleep;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Node;
use crate::events::{Bookmark, Inbox, Poll};
use crate::glob::Glob;
use crate::peer::{Request, Response};
use crate::ring::{Health, View};

const AGAIN: Duration = Duration::from_millis(100);
const BYTES_A_MEMBER: usize = 6 << 10;
/// Its task, and the notice that is being written.
const SUBSCRIPTION_BYTES: usize = 32 << 10;

/// The polls end when it is dropped.
pub struct Subscription {
    pub inbox: Arc<Inbox>,
    node: Arc<Node>,
    _polling: DropGuard,
    _memory: Reservation,
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.node.metrics.subscribers.dec();
    }
}

struct Polling {
    node: Arc<Node>,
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

impl Node {
    /// Returns once every member in reach is keeping events for it.
    pub async fn subscribe(self: &Arc<Self>, group: GroupId, glob: &[u8]) -> Result<Subscription, Failure> {
        Glob::parse(glob)?;
        let (group, inbox) = (self.groups().get(group).name.clone(), Arc::<Inbox>::default());
        let polling =
            Polling { node: self.clone(), group, glob: glob.to_vec(), began: self.clock.now(), inbox: inbox.clone() };
        let mut feeds: Vec<_> = polling.members(&self.view()).map(Feed::new).collect();
        let memory =
            self.budget.reserve(SUBSCRIPTION_BYTES + feeds.len() * BYTES_A_MEMBER, Purpose::Connection).await?;
        join_all(feeds.iter_mut().map(|feed| polling.poll(feed))).await;
        let ended = CancellationToken::new();
        let guard = ended.clone().drop_guard();
        self.spawn(|_| async move { _ = ended.run_until_cancelled(polling.follow_members(feeds)).await });
        self.metrics.subscribers.inc();
        Ok(Subscription { inbox, node: self.clone(), _polling: guard, _memory: memory })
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
        let own = view.ring.member(&self.node.name).cloned().map(Arc::new);
        view.peers.values().map(|peer| peer.member.clone()).chain(own)
    }

    async fn follow_members(&self, feeds: Vec<Feed>) {
        let mut followed: BTreeSet<_> = feeds.iter().map(|feed| feed.member.name.clone()).collect();
        let mut running: FuturesUnordered<_> = feeds.into_iter().map(|feed| self.follow(feed)).collect();
        // Of members that have gone. One may be listed again with its log still open.
        let mut bookmarks = BTreeMap::new();
        loop {
            let changed = self.node.changed.notified();
            for member in self.members(&self.node.view()).filter(|member| followed.insert(member.name.clone())) {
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
            let (view, name) = (self.node.view(), &feed.member.name);
            let has_gone = !view.peers.contains_key(name) && view.ring.member(name).is_none();
            match self.poll(&mut feed).await {
                None | Some(0) if has_gone => return feed,
                None => sleep(AGAIN).await,
                Some(_) => {}
            }
        }
    }

    /// Gives how many events came, or `None` if no answer did.
    async fn poll(&self, feed: &mut Feed) -> Option<usize> {
        let (node, name) = (&self.node, &feed.member.name);
        let (group, glob, subscribed_ago) = (self.group.clone(), self.glob.clone(), node.clock.now().since(self.began));
        let poll = Poll { group, glob, from: feed.from, subscribed_ago };
        let answer = match *name == node.name {
            true => node.answer_poll(&poll).await.ok(),
            false => node.call_sender(&feed.member, Request::Events(poll)).await,
        };
        let Some(Response::News(news)) = answer else {
            // One that has yet to start has no events. One that is running, or may be, can have.
            let is_running = answer.is_some() || node.view.load().health(name) == Some(Health::Silent);
            if std::mem::take(&mut feed.is_expected) || feed.from.is_none() && is_running {
                feed.from.get_or_insert(Bookmark { log: 0, next: 0 });
                self.inbox.add_gap(name);
            }
            return None;
        };
        if feed.is_expected && feed.from.is_some_and(|from| from.log != news.next.log) {
            self.inbox.add_gap(name);
        }
        (feed.from, feed.is_expected) = (Some(news.next), !news.is_leaving);
        let count = news.events.len();
        self.note_lost(news.lost);
        self.note_lost(self.inbox.add(news.events, &node.budget));
        Some(count)
    }

    fn note_lost(&self, count: u64) {
        if count > 0 {
            self.node.metrics.lost_events.inc_by(count);
            self.inbox.add_lost(count);
        }
    }
}
