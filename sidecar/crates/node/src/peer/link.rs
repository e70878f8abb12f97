//! One connection to a peer, which carries many calls at once.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use peerfill_store::Budget;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::frame::{FrameReader, FrameWriter, Outgoing};
use super::message::{Answer, Envelope};
use super::network::CallError;

pub(super) struct Link {
    frames: mpsc::Sender<Outgoing>,
    calls: Arc<Mutex<Calls>>,
}

/// There is one for each request that a caller or a handoff task is waiting on, which bounds them.
#[derive(Default)]
struct Calls {
    last_id: u64,
    waiting: HashMap<u64, oneshot::Sender<Answer>>,
    closed: bool,
}

/// Forgets a call whose caller has left.
struct Waiting<'a>(&'a Mutex<Calls>, u64);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.lock().waiting.remove(&self.1);
    }
}

impl Link {
    pub(super) fn start<S>(stream: S, buffer_bytes: usize, budget: Budget, close: CancellationToken) -> Self
    where
        S: AsyncRead + AsyncWrite + Send + 'static,
    {
        let (frames, writer) = FrameWriter::new();
        let (reading, writing) = tokio::io::split(stream);
        let link = Self { frames, calls: Arc::default() };
        let calls = link.calls.clone();
        tokio::spawn(async move {
            let mut reader = FrameReader::new(reading, buffer_bytes, budget);
            let deliver = async {
                while let Ok((id, answer)) = reader.read().await {
                    if let Some((caller, answer)) = calls.lock().waiting.remove(&id).zip(answer) {
                        let _ = caller.send(answer);
                    }
                }
            };
            tokio::select! {
                () = deliver => {}
                _ = writer.run(writing, buffer_bytes) => {}
                () = close.cancelled() => {}
            }
            *calls.lock() = Calls { closed: true, ..Calls::default() };
        });
        link
    }

    pub(super) fn is_open(&self) -> bool {
        !self.calls.lock().closed
    }

    pub(super) async fn call(&self, envelope: Envelope) -> Result<Answer, CallError> {
        let (caller, answer) = oneshot::channel();
        let waiting = {
            let mut calls = self.calls.lock();
            if calls.closed {
                return Err(CallError::Unsent);
            }
            calls.last_id += 1;
            let id = calls.last_id;
            calls.waiting.insert(id, caller);
            Waiting(&self.calls, id)
        };
        let frame = Outgoing::new(waiting.1, envelope).map_err(|_| CallError::Unsent)?;
        self.frames.send(frame).await.map_err(|_| CallError::Unsent)?;
        answer.await.map_err(|_| CallError::Lost)
    }
}
