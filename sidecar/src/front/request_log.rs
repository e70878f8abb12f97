//! `--request-log`.

use std::net::IpAddr;
use std::time::Instant;

use http::{Method, Request};
use peerfill_node::trace::Trace;

use super::response::{HttpResponse, X_CACHE};

const LONGEST_TARGET: usize = 256;

/// What is kept of a request until it is answered.
pub(super) struct Line {
    caller: IpAddr,
    method: Method,
    target: String,
    trace: Option<Trace>,
    began: Instant,
}

impl Line {
    pub(super) fn begin<B>(caller: IpAddr, request: &Request<B>) -> Box<Self> {
        let target = request.uri().path_and_query().map_or("", |target| target.as_str());
        Box::new(Self {
            caller,
            method: request.method().clone(),
            target: target[..target.floor_char_boundary(LONGEST_TARGET)].to_owned(),
            trace: Trace::of(request.headers()),
            began: Instant::now(),
        })
    }

    /// Once the reply's head is ready.
    pub(super) fn finish(&self, response: &HttpResponse) {
        let Self { caller, method, target, trace, began } = self;
        let status = response.status().as_u16();
        let cache = response.headers().get(X_CACHE).and_then(|value| value.to_str().ok());
        let micros = began.elapsed().as_micros() as u64;
        let trace_id = trace.as_ref().map(Trace::id);
        tracing::info!(%caller, method = method.as_str(), target, status, cache, micros, trace_id, "request");
    }
}
