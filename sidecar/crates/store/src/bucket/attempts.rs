//! Decides which of `object_store`'s failed HTTP requests are tried again, and keeps the last one's cause.
//!
//! Left to itself, that crate reports every 409 as "already exists", and takes a 501 for a passing fault.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use http::header::IF_NONE_MATCH;
use http::{Method, StatusCode};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody, HttpService,
    ReqwestConnector,
};
use object_store::{BackoffConfig, ClientOptions, RetryConfig};
use parking_lot::Mutex;

use super::objects::Unfit;

/// Only time ends the retries. The pauses are random, and six of them can be over in 0.2 s.
pub(super) const RETRY: RetryConfig = RetryConfig {
    backoff: BackoffConfig { init_backoff: Duration::from_millis(20), max_backoff: Duration::from_secs(1), base: 2.0 },
    max_retries: 1000,
    retry_timeout: Duration::from_secs(10),
};
/// Until the bucket has answered a create, the member is starting, and long retries would keep it from being ready.
const RETRIES_AT_START: usize = 6;
/// Of an error's body.
const QUOTED_BYTES: usize = 400;

#[derive(Clone, Debug, Default)]
pub(super) struct Attempts(Arc<Mutex<History>>);

#[derive(Debug, Default)]
struct History {
    has_answered_a_create: bool,
    failures_in_a_row: usize,
    last_failure: Option<String>,
}

impl Attempts {
    /// `None` if a request has been answered since.
    pub(super) fn last_failure(&self) -> Option<String> {
        self.0.lock().last_failure.clone()
    }

    fn answered(&self, is_create: bool) {
        let history = &mut *self.0.lock();
        history.has_answered_a_create |= is_create;
        history.failures_in_a_row = 0;
        history.last_failure = None;
    }

    /// `object_store` goes by the kind: it retries `Request`, and never `Unknown`.
    fn failed(&self, kind: HttpErrorKind, cause: String) -> HttpError {
        let history = &mut *self.0.lock();
        history.failures_in_a_row += 1;
        history.last_failure = Some(cause.clone());
        let may_retry = history.has_answered_a_create || history.failures_in_a_row <= RETRIES_AT_START;
        HttpError::new_boxed(if may_retry { kind } else { HttpErrorKind::Unknown }, cause.into())
    }
}

impl HttpConnector for Attempts {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Client { inner: ReqwestConnector::default().connect(options)?, attempts: self.clone() }))
    }
}

#[derive(Debug)]
struct Client {
    inner: HttpClient,
    attempts: Attempts,
}

impl HttpService for Client {
    fn call<'a: 'b, 'b>(&'a self, request: HttpRequest) -> BoxFuture<'b, Result<HttpResponse, HttpError>>
    where
        Self: 'b,
    {
        Box::pin(self.send(request))
    }
}

impl Client {
    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let is_create = is_create(&request);
        let reply = self.inner.execute(request).await.map_err(|error| {
            let deepest = causes(&error).last().unwrap_or(&error);
            self.attempts.failed(error.kind(), deepest.to_string())
        })?;
        let status = reply.status();
        if is_create && status == StatusCode::NOT_IMPLEMENTED {
            return Err(HttpError::new(HttpErrorKind::Unknown, Unfit::NoConditionalPut));
        }
        if !status.is_server_error() && ![408, 409, 429].contains(&status.as_u16()) {
            self.attempts.answered(is_create);
            return Ok(reply);
        }
        let (head, body) = reply.into_parts();
        let body = beginning_of(body).await;
        // Azure's `BlobAlreadyExists`. After its other 409s, and S3's `ConditionalRequestConflict`, nothing is stored.
        if status == StatusCode::CONFLICT && body.contains("AlreadyExists</Code>") {
            self.attempts.answered(is_create);
            return Ok(HttpResponse::from_parts(head, body.into()));
        }
        Err(self.attempts.failed(HttpErrorKind::Request, format!("{status}: {body}")))
    }
}

fn is_create(request: &HttpRequest) -> bool {
    let headers = request.headers();
    request.method() == Method::PUT
        && (headers.contains_key(IF_NONE_MATCH) || headers.contains_key("x-goog-if-generation-match"))
}

async fn beginning_of(body: HttpResponseBody) -> String {
    let mut chunks = body.bytes_stream();
    let mut bytes = Vec::new();
    while bytes.len() < QUOTED_BYTES
        && let Some(Ok(chunk)) = chunks.next().await
    {
        bytes.extend(chunk.iter().take(QUOTED_BYTES - bytes.len()));
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// The error itself, and then each of its sources.
pub(super) fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |error| (*error).source())
}

#[cfg(test)]
mod tests {
    use object_store::client::HttpRequestBody;

    use super::*;

    #[derive(Debug)]
    struct Answers(u16, &'static str);

    impl HttpService for Answers {
        fn call<'a: 'b, 'b>(&'a self, _: HttpRequest) -> BoxFuture<'b, Result<HttpResponse, HttpError>> {
            let body =
                format!("\u{feff}<?xml version=\"1.0\" encoding=\"utf-8\"?><Error><Code>{}</Code></Error>", self.1);
            Box::pin(async { Ok(http::Response::builder().status(self.0).body(body.into()).unwrap()) })
        }
    }

    /// The status that `object_store` is given, or the kind of error.
    async fn create(attempts: &Attempts, status: u16, code: &'static str) -> Result<u16, HttpErrorKind> {
        let client = Client { inner: HttpClient::new(Answers(status, code)), attempts: attempts.clone() };
        let request = http::Request::put("/").header(IF_NONE_MATCH, "*").body(HttpRequestBody::empty()).unwrap();
        client.send(request).await.map(|reply| reply.status().as_u16()).map_err(|error| error.kind())
    }

    #[tokio::test]
    async fn a_409_means_that_the_name_is_taken_only_if_it_says_so() {
        let attempts = Attempts::default();
        for code in ["ConditionalRequestConflict", "OperationAborted", "ContainerBeingDeleted", "ContainerDisabled"] {
            assert_eq!(create(&attempts, 409, code).await, Err(HttpErrorKind::Request));
            assert!(attempts.last_failure().unwrap().contains(code));
        }
        assert_eq!(create(&attempts, 409, "BlobAlreadyExists").await, Ok(409));
        assert_eq!(attempts.last_failure(), None);
    }

    #[tokio::test]
    async fn retries_are_few_until_a_create_has_been_answered() {
        let attempts = Attempts::default();
        for _ in 0..RETRIES_AT_START {
            assert_eq!(create(&attempts, 503, "SlowDown").await, Err(HttpErrorKind::Request));
        }
        assert_eq!(create(&attempts, 503, "SlowDown").await, Err(HttpErrorKind::Unknown));
        assert_eq!(create(&attempts, 412, "PreconditionFailed").await, Ok(412));
        for _ in 0..100 {
            assert_eq!(create(&attempts, 503, "SlowDown").await, Err(HttpErrorKind::Request));
        }
    }
}
