//! `/locks`.

use std::time::Duration;

use http::{HeaderMap, Method, Request, StatusCode};
use hyper::body::Incoming;
use peerfill_crds::Span;
use peerfill_node::Api;
use peerfill_node::api::Lock;
use peerfill_node::rmw::{LONGEST_LOCK, LockAction, LockReply, Secret};
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::key::Key;
use ring::rand::{SecureRandom, SystemRandom};
use serde::Deserialize;
use serde_json::{Map, json};
use tokio::time::{Instant, sleep};

use super::json::read_fields;
use crate::front::code::Code;
use crate::front::connection::Activity;
use crate::front::port::HttpFront;
use crate::front::response::{self, HttpResponse, Refusal};

const USUAL_TTL: Duration = Duration::from_secs(30);
const USUAL_DELAY: Duration = Duration::from_millis(100);
const SHORTEST: Duration = Duration::from_millis(1);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Acquire {
    ttl: Option<Span>,
    retry_count: Option<u32>,
    retry_delay: Option<Span>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Extend {
    ttl: Option<Span>,
}

pub(super) async fn handle(
    front: &HttpFront,
    activity: &Activity,
    key: &Key<'static>,
    request: Request<Incoming>,
) -> Result<HttpResponse, Refusal> {
    let (secret, action, field) = match *request.method() {
        Method::POST => {
            activity.expect_grant();
            return acquire(front, key, request).await;
        }
        Method::PUT => {
            let secret = secret_in(request.headers());
            let Extend { ttl } = read_fields(&front.api, request, r#"{"ttl":"30s"}"#).await?;
            (secret?, LockAction::Extend(checked_ttl(ttl)?), "extended")
        }
        Method::DELETE => (secret_in(request.headers())?, LockAction::Release, "released"),
        _ => return Err(Refusal::wrong_method("POST, PUT, DELETE")),
    };
    if let Some(secret) = secret
        && front.api.execute(Lock { key, secret, action }).await? != LockReply::Refused
    {
        return Ok(response::json(&json!({field: true})));
    }
    let cause = "this token does not hold the lock, which has expired or was released; stop the work, and acquire the \
                 lock again";
    Ok(response::refusal_with(
        Refusal::new(Code::LockNotHeld, cause),
        Map::from_iter([(field.to_owned(), false.into())]),
    ))
}

fn checked_ttl(ttl: Option<Span>) -> Result<Duration, Failure> {
    Some(ttl.map_or(USUAL_TTL, |span| span.0)).filter(|ttl| (SHORTEST..=LONGEST_LOCK).contains(ttl)).ok_or_else(|| {
        FailureKind::BadInput.because("a lock's ttl must be from 1ms to 1h; extend it to hold it longer")
    })
}

/// `None` for one that no lock can have.
fn secret_in(headers: &HeaderMap) -> Result<Option<Secret>, Failure> {
    let token = headers.get("x-lock-token");
    let token = token.ok_or_else(|| {
        FailureKind::BadInput
            .because("X-Lock-Token is missing; set it to the `token` that was returned when the lock was acquired")
    })?;
    let number = token.to_str().ok().and_then(|text| u128::from_str_radix(text, 16).ok());
    Ok(number.map(|number| Secret(number.to_be_bytes())))
}

async fn acquire(front: &HttpFront, key: &Key<'static>, request: Request<Incoming>) -> Result<HttpResponse, Refusal> {
    let api = &front.api;
    let example = r#"{"ttl":"30s","retry_count":0,"retry_delay":"100ms"}"#;
    let Acquire { ttl, retry_count, retry_delay } = read_fields(api, request, example).await?;
    let action = LockAction::Acquire(checked_ttl(ttl)?);
    let mut retries = retry_count.unwrap_or(0);
    let delay = retry_delay.map_or(USUAL_DELAY, |span| span.0).max(SHORTEST);
    if delay.saturating_mul(retries) > LONGEST_LOCK {
        return Err(FailureKind::BadInput
            .because("retry_count times retry_delay is over 1h; lower one of them")
            .into());
    }
    let mut secret = Secret::default();
    SystemRandom::new().fill(&mut secret.0).map_err(|_| {
        FailureKind::Internal
            .because("the operating system returned no random bytes for a token; check the kernel's log")
    })?;
    let mut attempt = Attempt { api, key, secret, may_be_held: false };
    let last_try = Instant::now() + LONGEST_LOCK;
    loop {
        let may_have_been_held = std::mem::replace(&mut attempt.may_be_held, true);
        let outcome = api.execute(Lock { key, secret, action }).await;
        attempt.may_be_held =
            outcome.as_ref().is_err_and(|it| may_have_been_held || it.kind == FailureKind::OutcomeUnknown);
        if let Ok(LockReply::Granted { fencing_token }) = outcome {
            let token = format!("{:032x}", u128::from_be_bytes(secret.0));
            return Ok(response::json(&json!({"acquired": true, "token": token, "fencing_token": fencing_token})));
        }
        if retries == 0 || Instant::now() > last_try {
            outcome.map_err(|failure| attempt.qualify(failure))?;
            return Ok(response::with_status(StatusCode::CONFLICT, response::json(&json!({"acquired": false}))));
        }
        retries -= 1;
        let stopping = || FailureKind::Unavailable.because("this node is stopping; request the lock from another node");
        front.drain.begun.run_until_cancelled(sleep(delay)).await.ok_or_else(|| attempt.qualify(stopping()))?;
    }
}

/// Releases a lock whose caller will never have its token, as when it hangs up.
struct Attempt<'a> {
    api: &'a Api,
    key: &'a Key<'static>,
    secret: Secret,
    may_be_held: bool,
}

impl Attempt<'_> {
    /// A try that changed nothing does not undo an earlier one that may have taken the lock.
    fn qualify(&self, failure: Failure) -> Failure {
        match failure.kind {
            FailureKind::Unavailable if self.may_be_held => FailureKind::OutcomeUnknown.because(format!(
                "an earlier attempt may have acquired the lock, which is now being released; the last attempt failed: \
                 {failure}"
            )),
            _ => failure,
        }
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if self.may_be_held {
            self.api.abandon_lock(self.key, self.secret);
        }
    }
}
