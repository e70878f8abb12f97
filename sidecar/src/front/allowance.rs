//! What a rate limit decided, as HTTP says it.

use http::header::RETRY_AFTER;
use http::{HeaderMap, HeaderName};
use peerfill_node::Api;
use peerfill_node::rmw::Allowance;
use peerfill_store::clock::seconds_rounded_up;

/// In Unix seconds.
pub(super) fn resets_at(api: &Api, allowance: &Allowance) -> u64 {
    seconds_rounded_up(api.unix_now().duration().saturating_add(allowance.whole_in))
}

pub(super) fn describe(headers: &mut HeaderMap, limit: u32, allowance: &Allowance, resets_at: u64) {
    headers.insert(HeaderName::from_static("x-ratelimit-limit"), limit.into());
    headers.insert(HeaderName::from_static("x-ratelimit-remaining"), allowance.remaining.into());
    headers.insert(HeaderName::from_static("x-ratelimit-reset"), resets_at.into());
    headers.extend(allowance.retry_in.map(|wait| (RETRY_AFTER, seconds_rounded_up(wait).into())));
}
