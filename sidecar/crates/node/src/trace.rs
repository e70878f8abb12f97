//! W3C Trace Context. A node records no spans: it hands its caller's context on to the origin, across the hop.

use futures_util::future::Either;
use http::{HeaderMap, HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};

const PARENT: HeaderName = HeaderName::from_static("traceparent");
const STATE: HeaderName = HeaderName::from_static("tracestate");
/// What the standard asks every hop to carry of `tracestate`.
const MOST_BYTES: usize = 512;

tokio::task_local! {
    static CURRENT: Trace;
}

/// Part of the peer protocol.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trace {
    parent: Box<str>,
    state: Box<str>,
}

impl Trace {
    /// `None` for one that is malformed, which the standard says to ignore.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let mut parents = headers.get_all(PARENT).iter();
        let parent = parents.next().filter(|_| parents.next().is_none())?.to_str().ok()?;
        let states: Vec<_> = headers.get_all(STATE).iter().filter_map(|line| line.to_str().ok()).collect();
        let state = Some(states.join(",")).filter(|state| state.len() <= MOST_BYTES).unwrap_or_default();
        Some(Self { parent: parent.into(), state: state.into() }).filter(Self::is_sound)
    }

    /// One that comes from a peer must be checked with this.
    pub(crate) fn is_sound(&self) -> bool {
        let is_hex =
            |text: &str, digits| text.len() == digits && text.bytes().all(|it| matches!(it, b'0'..=b'9' | b'a'..=b'f'));
        let is_id = |text: &str, digits| is_hex(text, digits) && text.bytes().any(|digit| digit != b'0');
        let [version, trace, span, flags, later @ ..] = &self.parent.splitn(5, '-').collect::<Vec<_>>()[..] else {
            return false;
        };
        let is_known = is_hex(version, 2) && *version != "ff" && (*version != "00" || later.is_empty());
        let is_short = self.parent.len().max(self.state.len()) <= MOST_BYTES;
        is_short && is_known && is_id(trace, 32) && is_id(span, 16) && is_hex(flags, 2)
    }

    pub fn id(&self) -> &str {
        self.parent.split('-').nth(1).unwrap_or_default()
    }

    /// Makes it [`Trace::current`] for the work, but not for tasks that the work starts. Pin a large future first, or
    /// it is copied.
    pub fn during<F: Future>(trace: Option<Self>, work: F) -> impl Future<Output = F::Output> {
        match trace {
            Some(trace) => Either::Left(CURRENT.scope(trace, work)),
            None => Either::Right(work),
        }
    }

    pub fn current() -> Option<Self> {
        CURRENT.try_with(Self::clone).ok()
    }

    pub fn add_to(&self, headers: &mut HeaderMap) {
        let named = [(PARENT, &self.parent), (STATE, &self.state)].into_iter().filter(|(_, text)| !text.is_empty());
        headers.extend(named.filter_map(|(name, text)| Some((name, HeaderValue::from_str(text).ok()?))));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_well_formed_parent_is_taken() {
        let trace = "4bf92f3577b34da6a3ce929d0e0e4736";
        let span = "00f067aa0ba902b7";
        for (parent, is_taken) in [
            (format!("00-{trace}-{span}-01"), true),
            (format!("01-{trace}-{span}-01-later"), true),
            (format!("00-{trace}-{span}-01-later"), false),
            (format!("ff-{trace}-{span}-01"), false),
            (format!("00-{}-{span}-01", trace.to_uppercase()), false),
            (format!("00-{trace}-{:016}-01", 0), false),
            (format!("00-{trace}-{span}"), false),
        ] {
            let headers = HeaderMap::from_iter([(PARENT, parent.parse().unwrap())]);
            assert_eq!(Trace::of(&headers).is_some_and(|it| it.id() == trace), is_taken, "{parent}");
        }
    }
}
