//! Every write of a run, with how long it took, and what a failover may cost them.

use std::ops::Range;
use std::time::Duration;

use peerfill_e2e::history::Told;

#[derive(Default)]
pub(crate) struct Writes {
    all: Vec<Write>,
    losses: Vec<Loss>,
}

#[derive(Debug)]
struct Write {
    asked_at: String,
    /// `None` for a write that may be sent again, and so has no excuse to fail.
    owner: Option<String>,
    began: Duration,
    end: Option<(Duration, Told)>,
}

/// A member that was lost, and that the operator dealt with in good time.
#[derive(Debug)]
pub(crate) struct Loss {
    pub member: String,
    /// Until the ring had settled again.
    pub time: Range<Duration>,
    /// Every other node has found it unreachable after this long.
    pub found_in: Duration,
    pub longest_pause: Duration,
}

impl Writes {
    /// Returns its place.
    pub(crate) fn begin(&mut self, asked_at: &str, owner: Option<String>, began: Duration) -> usize {
        self.all.push(Write { asked_at: asked_at.to_owned(), owner, began, end: None });
        self.all.len() - 1
    }

    pub(crate) fn end(&mut self, place: usize, told: Told, ended: Duration) {
        self.all[place].end = Some((ended, told));
    }

    pub(crate) fn note_loss(&mut self, loss: Loss) {
        self.losses.push(loss);
    }

    /// No write fails but one that was sent to a lost member before that was found, and the others only pause.
    pub(crate) fn check(&self, tiers_are_quick: bool) -> Result<(), String> {
        for write in &self.all {
            // Its own node has ended.
            let Some((ended, told)) = &write.end else { continue };
            let loss = self.losses.iter().find(|loss| loss.time.start <= *ended && write.began <= loss.time.end);
            if loss.is_some_and(|loss| loss.member == write.asked_at) {
                continue;
            }
            let was_sent_to_it = loss.is_some_and(|loss| {
                write.owner.as_ref() == Some(&loss.member) && write.began <= loss.time.start + loss.found_in
            });
            match told {
                Told::Unknown if was_sent_to_it => {}
                // One copy of a lock goes with its owner, and its slot is then blocked on purpose.
                Told::Refused(cause) if cause.contains("were lost") => {}
                Told::Refused(_) | Told::Unknown | Told::Queued => {
                    return Err(format!("a write failed: {write:?} in {loss:?}"));
                }
                _ => {}
            }
            if tiers_are_quick && loss.is_some_and(|loss| *ended - write.began > loss.longest_pause) {
                return Err(format!("a write paused too long: {write:?} in {loss:?}"));
            }
        }
        Ok(())
    }
}
