//! `--request-log`. A thread of its own writes the lines, so that a slow stderr holds up no request.

use std::io;
use std::net::IpAddr;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::{Duration, Instant};

use http::{Method, Request};
use peerfill_node::trace::Trace;
use prometheus_client::metrics::counter::Counter;

use super::response::{HttpResponse, X_CACHE};

const MOST_QUEUED: usize = 1024;
const LONGEST_TARGET: usize = 256;

#[derive(Clone)]
pub(crate) struct RequestLog {
    lines: SyncSender<Line>,
    dropped: Counter,
}

pub(crate) struct Line {
    caller: IpAddr,
    method: Method,
    target: String,
    trace: Option<Trace>,
    began: Instant,
    took: Duration,
    status: u16,
    cache: Option<String>,
}

impl Line {
    pub(crate) fn begin<B>(caller: IpAddr, request: &Request<B>) -> Box<Self> {
        let target = request.uri().path_and_query().map_or("", |target| target.as_str());
        Box::new(Self {
            caller,
            method: request.method().clone(),
            target: target[..target.floor_char_boundary(LONGEST_TARGET)].to_owned(),
            trace: Trace::of(request.headers()),
            began: Instant::now(),
            took: Duration::ZERO,
            status: 0,
            cache: None,
        })
    }

    fn write(self) {
        let Self { caller, method, target, trace, took, status, cache, .. } = self;
        let micros = took.as_micros() as u64;
        let trace_id = trace.as_ref().map(Trace::id);
        tracing::info!(%caller, method = method.as_str(), target, status, cache, micros, trace_id, "request");
    }
}

impl RequestLog {
    pub(crate) fn start(dropped: Counter) -> io::Result<Self> {
        let (lines, queued) = sync_channel(MOST_QUEUED);
        std::thread::Builder::new()
            .name("request-log".to_owned())
            .spawn(|| queued.into_iter().for_each(Line::write))?;
        Ok(Self { lines, dropped })
    }

    /// Once the reply's head is ready.
    pub(crate) fn finish(&self, line: Line, response: &HttpResponse) {
        let cache = response.headers().get(X_CACHE).and_then(|value| value.to_str().ok()).map(str::to_owned);
        let line = Line { took: line.began.elapsed(), status: response.status().as_u16(), cache, ..line };
        if self.lines.try_send(line).is_err() {
            self.dropped.inc();
        }
    }
}
