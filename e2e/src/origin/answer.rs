//! What the origin answers, and how badly.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use http::Response;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, BodyStream, Full, StreamBody};
use hyper::body::Frame;
use tokio::sync::watch;
use tokio::time::sleep;

pub(super) type Body = UnsyncBoxBody<Bytes, io::Error>;

#[derive(Clone, Debug, Default)]
pub struct Answer {
    status: http::StatusCode,
    headers: Vec<(String, String)>,
    body: Bytes,
    delay: Duration,
    gate: Option<Gate>,
    delivery: Delivery,
    halfway: Option<Gate>,
}

/// How the body goes out. All but `Whole` are chunked, unless the answer has a `Content-Length` header.
#[derive(Clone, Copy, Debug, Default)]
pub enum Delivery {
    #[default]
    Whole,
    /// In ten pieces, with this pause before each.
    Trickle(Duration),
    /// Half of it, and then the connection closes.
    Cut,
    /// Half of it, and then silence.
    Stall,
}

impl Answer {
    pub fn value(body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..Self::default() }
    }

    pub fn status(code: u16) -> Self {
        Self { status: code.try_into().expect("a status has three digits"), ..Self::default() }
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn after(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    pub fn behind(self, gate: &Gate) -> Self {
        Self { gate: Some(gate.clone()), ..self }
    }

    pub fn delivered(self, delivery: Delivery) -> Self {
        Self { delivery, ..self }
    }

    /// Half of the body goes out, and the rest as it is `delivered` once the gate is open.
    pub fn pausing_at(self, gate: &Gate) -> Self {
        Self { halfway: Some(gate.clone()), ..self }
    }

    pub(super) async fn respond(self) -> io::Result<Response<Body>> {
        if let Some(gate) = &self.gate {
            gate.passed().await;
        }
        if !self.delay.is_zero() {
            sleep(self.delay).await;
        }
        let head = Response::builder().status(self.status);
        let head = self.headers.iter().fold(head, |head, (name, value)| head.header(name, value));
        let Some(gate) = self.halfway else { return head.body(self.delivery.of(self.body)).map_err(io::Error::other) };
        let mut rest = self.body;
        let passed = async move { gate.passed().await };
        let half = stream::iter([Ok(Frame::data(rest.split_to(rest.len() / 2)))]);
        let rest = passed.map(move |()| BodyStream::new(self.delivery.of(rest))).flatten_stream();
        head.body(StreamBody::new(half.chain(rest)).boxed_unsync()).map_err(io::Error::other)
    }
}

impl Delivery {
    fn of(self, body: Bytes) -> Body {
        let half = stream::iter([Ok(body.slice(..body.len() / 2))]);
        let pieces = match self {
            Self::Whole => return Full::new(body).map_err(io::Error::other).boxed_unsync(),
            Self::Trickle(pause) => stream::iter(0..10)
                .map(move |piece| body.slice(piece * body.len() / 10..(piece + 1) * body.len() / 10))
                .then(move |piece| async move {
                    sleep(pause).await;
                    Ok(piece)
                })
                .boxed(),
            Self::Cut => half
                .chain(stream::once(async {
                    // hyper flushes the first half only when the body makes it wait.
                    sleep(Duration::from_millis(20)).await;
                    Err(io::Error::other("cut on purpose"))
                }))
                .boxed(),
            Self::Stall => half.chain(stream::pending()).boxed(),
        };
        StreamBody::new(pieces.map(|piece| piece.map(Frame::data))).boxed_unsync()
    }
}

/// Holds answers back until it is opened.
#[derive(Clone, Debug, Default)]
pub struct Gate(watch::Sender<bool>);

impl Gate {
    pub fn open(&self) {
        self.0.send_replace(true);
    }

    async fn passed(&self) {
        self.0.subscribe().wait_for(|open| *open).await.expect("this gate holds a sender");
    }
}
