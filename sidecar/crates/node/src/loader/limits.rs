//! What every request to an origin is subject to: its group's `maxLoads`, and the count of the origin's failures.

use std::sync::Arc;

use http::StatusCode;
use peerfill_store::Purpose;
use peerfill_store::failure::{Failure, FailureKind};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use crate::base::Base;
use crate::env::Env;
use crate::origin::{Loaded, Upstream};

/// A request that waits for its turn: its task, its flight and its headers.
const WAITING_BYTES: usize = 8 << 10;

pub(crate) struct OriginLimits {
    env: Arc<Env>,
}

/// Whose request it is, which says whom a failure is to be blamed on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Asker {
    /// It holds nothing of a caller's, so a refusal of it is one of this node.
    Node,
    Caller,
    /// It may fail because the caller stops sending.
    CallerWithBody,
}

impl OriginLimits {
    pub(crate) fn new(base: &Base) -> Self {
        Self { env: base.env.clone() }
    }

    /// Starts the request when it has its turn, which it keeps until its body is dropped.
    pub(super) async fn run(
        &self,
        upstream: &Upstream,
        asker: Asker,
        request: impl Future<Output = Result<Loaded, Failure>>,
    ) -> Result<Loaded, Failure> {
        let turn = self.take_turn(upstream).await?;
        let loaded = request.await;
        let fault = match loaded.as_ref().map(|loaded| loaded.status) {
            Ok(status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)) if asker == Asker::Node => {
                Some(format!("the origin returned {status}; check the group's `originHeaders`"))
            }
            Ok(_) => None,
            // The fault may be this node's, or the caller's.
            Err(failure) if failure.kind == FailureKind::Unavailable || asker == Asker::CallerWithBody => {
                return loaded;
            }
            Err(failure) => Some(failure.message.clone()),
        };
        upstream.note_request(fault, self.env.now());
        loaded.map(|loaded| loaded.holding(turn))
    }

    async fn take_turn(&self, upstream: &Upstream) -> Result<Option<OwnedSemaphorePermit>, Failure> {
        let Some(turns) = &upstream.turns else { return Ok(None) };
        let busy = || {
            let cause = "the group has reached its limit of concurrent loads; retry, or raise `maxLoads`";
            FailureKind::Unavailable.because(cause)
        };
        let _memory = self.env.budget.try_reserve(WAITING_BYTES, Purpose::Load).ok_or_else(busy)?;
        let turn = timeout(upstream.group.timeout(), Arc::clone(turns).acquire_owned()).await;
        turn.ok().and_then(Result::ok).map(Some).ok_or_else(busy)
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::origin::{ForwardProxies, HttpOrigin, Origin};
    use crate::testing::Fixture;

    fn upstream(node: &Fixture) -> Arc<Upstream> {
        node.base.env.groups().upstream(node.key("loaded", "a").group).clone()
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_keeps_its_turn_until_its_body_is_dropped() {
        let node = Fixture::new(&["a"]);
        let limits = OriginLimits::new(&node.base);
        let upstream = upstream(&node);
        let ask = || limits.run(&upstream, Asker::Node, node.origin.reply(StatusCode::OK));
        let first = ask().await.unwrap();
        assert!(ask().await.is_err_and(|failure| failure.kind == FailureKind::Unavailable));
        assert_eq!(node.origin.loads(), 1);
        drop(first);
        assert!(ask().await.is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn an_http_request_that_waits_for_its_turn_takes_a_small_part_of_its_reservation() {
        let node = Fixture::new(&["a"]);
        let origin = HttpOrigin::new(node.base.env.budget.clone(), 1, ForwardProxies::default());
        let upstream = upstream(&node);
        let unsent = origin.pass(&upstream, http::Request::new(None));
        assert!(size_of_val(&*unsent) <= WAITING_BYTES / 8);
    }

    #[tokio::test(start_paused = true)]
    async fn refusals_count_as_the_origins_trouble_only_if_the_node_itself_asked() {
        for (asker, is_trouble) in [(Asker::Node, true), (Asker::Caller, false)] {
            let node = Fixture::new(&["a"]);
            let limits = OriginLimits::new(&node.base);
            let upstream = upstream(&node);
            for _ in 0..3 {
                limits.run(&upstream, asker, node.origin.reply(StatusCode::FORBIDDEN)).await.unwrap();
            }
            assert_eq!(upstream.trouble(node.now()).is_some(), is_trouble);
        }
    }
}
