//! Holding chosen calls on their way, so that a test can put events in the order that it wants.

use std::sync::Arc;

use parking_lot::Mutex;
use peerfill_node::peer::{CallError, Request};
use tokio::sync::watch;

use crate::world::until;

pub(crate) struct Call<'a> {
    pub from: &'a str,
    pub to: &'a str,
    pub request: &'a Request,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Leg {
    Request,
    Answer,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Waits,
    Arrives,
    IsLost,
}

#[derive(Default)]
pub(crate) struct Holds(Mutex<Vec<Arc<Rule>>>);

struct Rule {
    leg: Leg,
    matches: Box<dyn Fn(&Call<'_>) -> bool + Send + Sync>,
    fate: watch::Sender<Fate>,
    counts: Mutex<Counts>,
}

#[derive(Default)]
struct Counts {
    caught: usize,
    /// Those of them that were lost, or that their receiver has dealt with.
    ended: usize,
    is_closed: bool,
}

/// The test's side.
pub(crate) struct Hold(Arc<Rule>);

/// The network's side: the hold that one message is to meet, if there is one.
pub(crate) struct Obstacle(Option<Arc<Rule>>);

/// A message that was held. Drop it once its receiver has dealt with it.
pub(crate) struct Released(Arc<Rule>);

impl Holds {
    /// Holds this leg of each call that matches and is made from now on.
    pub(crate) fn hold(&self, leg: Leg, matches: impl Fn(&Call<'_>) -> bool + Send + Sync + 'static) -> Hold {
        let matches = Box::new(matches);
        let fate = watch::Sender::new(Fate::Waits);
        let rule = Arc::new(Rule { leg, matches, fate, counts: Mutex::default() });
        self.0.lock().push(rule.clone());
        Hold(rule)
    }

    pub(crate) fn catch(&self, call: &Call<'_>, leg: Leg) -> Obstacle {
        let catches = |rule: &&Arc<Rule>| rule.leg == leg && !rule.counts.lock().is_closed && (rule.matches)(call);
        Obstacle(self.0.lock().iter().find(catches).cloned())
    }
}

impl Obstacle {
    pub(crate) async fn pass(self) -> Result<Option<Released>, CallError> {
        let Some(rule) = self.0 else { return Ok(None) };
        rule.counts.lock().caught += 1;
        let fate = *rule.fate.subscribe().wait_for(|fate| *fate != Fate::Waits).await.unwrap();
        Some(Released(rule)).filter(|_| fate == Fate::Arrives).map(Some).ok_or(CallError::Lost)
    }
}

impl Drop for Released {
    fn drop(&mut self) {
        self.0.counts.lock().ended += 1;
    }
}

impl Hold {
    pub(crate) fn count(&self) -> usize {
        self.0.counts.lock().caught
    }

    /// Fails unless so many are caught.
    pub(crate) async fn caught(&self, count: usize) {
        until(&format!("{count} calls are held"), || self.count() >= count).await;
    }

    /// Later calls go by. Those that are held stay so.
    pub(crate) fn close(&self) {
        self.0.counts.lock().is_closed = true;
    }

    /// Those that are held are lost, and so is each later one.
    pub(crate) fn lose(&self) {
        self.0.fate.send_replace(Fate::IsLost);
    }

    /// Lets the calls go on, and returns at once.
    pub(crate) fn release(&self) {
        assert!(self.count() > 0, "no call was held, so the race did not take place");
        self.close();
        self.0.fate.send_replace(Fate::Arrives);
    }

    /// Lets the calls go on, and returns once their receivers have dealt with them.
    pub(crate) async fn deliver(&self) {
        self.release();
        until("the held calls have been dealt with", || {
            let counts = self.0.counts.lock();
            counts.ended == counts.caught
        })
        .await;
    }
}
