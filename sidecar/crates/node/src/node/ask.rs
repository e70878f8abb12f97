//! Every request to an origin goes through here, within its group's cap.

use std::sync::Arc;

use futures_util::StreamExt;
use http::StatusCode;
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::GroupId;
use peerfill_store::{Purpose, Record};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::Node;
use crate::origin::{Opened, OriginRequest, Upstream};

/// A request that waits for its turn: its task, its flight and its headers.
const WAITING_BYTES: usize = 8 << 10;
/// What the buffers of both connections grow by, for a long body that is passed through.
const LONG_BODY_BYTES: usize = 256 << 10;

impl Node {
    /// `is_own` is for a request that holds nothing of a caller's, so that a refusal of it is one of this node.
    pub(super) async fn ask_origin(
        &self,
        upstream: &Upstream,
        request: OriginRequest,
        is_own: bool,
    ) -> Result<Opened, Failure> {
        let (turn, has_upload) = (self.take_turn(upstream).await?, request.body().is_some());
        let opened = self.origin.open(upstream, request).await;
        let fault = match opened.as_ref().map(|opened| opened.status) {
            Ok(status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)) if is_own => {
                Some(format!("the origin answered {status}; check the group's `originHeaders`"))
            }
            Ok(_) => None,
            // The fault may be this node's, or that of a caller who stopped sending.
            Err(failure) if failure.kind == FailureKind::Unavailable || has_upload => return opened,
            Err(failure) => Some(failure.message.clone()),
        };
        upstream.note_request(fault, self.clock.now());
        opened.map(|opened| holding(opened, turn))
    }

    async fn take_turn(&self, upstream: &Upstream) -> Result<Option<OwnedSemaphorePermit>, Failure> {
        let Some(turns) = &upstream.turns else { return Ok(None) };
        let busy = || {
            let cause = "the origin has as many requests as the group's `maxLoads` allows; try again, or raise it";
            FailureKind::Unavailable.because(cause)
        };
        let _memory = self.budget.try_reserve(WAITING_BYTES, Purpose::Load).ok_or_else(busy)?;
        let turn = timeout(upstream.group.timeout(), Arc::clone(turns).acquire_owned()).await;
        turn.ok().and_then(Result::ok).map(Some).ok_or_else(busy)
    }

    /// Gives the origin a proxied request that is not for the cache.
    pub async fn pass(&self, group: GroupId, request: OriginRequest) -> Result<Opened, Failure> {
        self.metrics.passed.inc();
        let (upstream, has_upload) = (self.groups().upstream(group).clone(), request.body().is_some());
        let buffers = async |are_needed: bool| match are_needed {
            true => self.budget.reserve(LONG_BODY_BYTES, Purpose::Value).await.map(Some),
            false => Ok(None),
        };
        let for_upload = buffers(has_upload && !is_short(request.body().as_ref().and_then(upload_length))).await?;
        let opened = self.ask_origin(&upstream, request, false).await?;
        // The origin has acted by now, so its reply goes through even without room.
        let for_reply = buffers(!is_short(opened.length)).await.ok();
        Ok(holding(opened, (for_upload, for_reply)))
    }
}

fn upload_length(body: &hyper::body::Incoming) -> Option<u64> {
    hyper::body::Body::size_hint(body).exact()
}

fn is_short(length: Option<u64>) -> bool {
    length.is_some_and(|length| length <= 2 * Record::INLINE_VALUE_BYTES as u64)
}

/// Keeps `guard` until the body is dropped.
fn holding(opened: Opened, guard: impl Send + 'static) -> Opened {
    Opened { body: opened.body.inspect(move |_| _ = &guard).boxed(), ..opened }
}
