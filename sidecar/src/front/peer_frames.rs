//! Serving another node's calls on an upgraded connection.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use peerfill_node::node::Node;
use peerfill_node::peer::{
    Answer, Envelope, FrameReader, FrameWriter, Lane, Outgoing, Request, Response, Role, Stream,
};
use peerfill_store::failure::{Failure, FailureKind};
use peerfill_store::{Purpose, Reservation};
use tokio::io::AsyncWriteExt;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::connection::Watched;
use super::{Drain, Front};

const BUFFER_BYTES: usize = 8 << 10;
/// A call that has to wait: its task, and a small value in it.
const WAITING_CALL_BYTES: usize = 6 << 10;
/// How long a node that is stopping waits for a peer to take its last answers.
const LAST_ANSWERS_TIME: Duration = Duration::from_secs(5);

pub async fn serve(front: Arc<Front>, role: Role, upgrade: OnUpgrade) {
    // The dialling node sends nothing before it has the 101, so hyper's buffer holds nothing of ours.
    let Ok(Ok(parts)) = upgrade.await.map(|upgraded| upgraded.downcast::<TokioIo<Watched>>()) else { return };
    let mut watched = parts.io.into_inner();
    drop(parts.read_buf);
    if answer_calls(&front, role, &mut watched.stream).await.is_some() {
        // To close with a call unread would reset the connection, and lose the answers that are still on their way.
        let _ = timeout(front.node.settings.peer_timeout(), async {
            watched.stream.shutdown().await?;
            tokio::io::copy(&mut watched.stream, &mut tokio::io::sink()).await
        })
        .await;
    }
}

/// `Some` once the port has closed and every answer is written, and `None` if the connection failed first.
async fn answer_calls(front: &Front, role: Role, stream: &mut Stream) -> Option<()> {
    let ((reading, writing), (answers, writer)) = (tokio::io::split(stream), FrameWriter::new());
    let read_calls = async move {
        let mut reader = FrameReader::new(reading, BUFFER_BYTES, front.node.budget.clone());
        // A token of its own, so that connections do not contend for one lock at every call.
        let mut ending = pin!(front.drain.links_end.child_token().cancelled_owned());
        loop {
            let (id, envelope) = tokio::select! {
                biased;
                () = &mut ending => return Some(()),
                frame = reader.read() => frame.ok()?,
            };
            take_call(front, role, id, envelope, &answers).await;
        }
    };
    let mut write_answers = pin!(writer.run(writing, BUFFER_BYTES));
    tokio::select! {
        biased;
        ended = read_calls => ended?,
        _ = &mut write_answers => return None,
    }
    timeout(LAST_ANSWERS_TIME, write_answers).await.ok()?.ok()
}

async fn take_call(front: &Front, role: Role, id: u64, envelope: Option<Envelope>, answers: &mpsc::Sender<Outgoing>) {
    let node = &front.node;
    let Some(envelope) = envelope else { return send(answers, id, node.plain_answer(Response::Unsupported)).await };
    let room = match admit_call(node, &front.drain, &envelope.request) {
        Ok(room) => room,
        Err(refusal) => return send(answers, id, node.plain_answer(*refusal)).await,
    };
    // Most calls are answered at once, and need no task.
    let mut answering = Box::pin(answer(node.clone(), envelope, role, room));
    match (&mut answering).now_or_never() {
        Some(answer) => send(answers, id, answer).await,
        None => {
            let answers = answers.clone();
            front.drain.requests.spawn(async move { send(&answers, id, answering.await).await });
        }
    }
}

/// Gives the memory that the call is to hold while it runs, or the answer that turns it away.
pub fn admit_call(node: &Node, drain: &Drain, request: &Request) -> Result<Option<Reservation>, Box<Response>> {
    // Borrowers always have a call open, so a port that took new ones would never be drained.
    if drain.has_begun() {
        return Err(Box::new(Response::Stranger));
    }
    if request.lane() == Lane::Control {
        return Ok(None);
    }
    // Room is needed before the call starts, as one that has started must not be given up.
    let room = node.budget.try_reserve(WAITING_CALL_BYTES + request.header_bytes(), Purpose::Load);
    room.map(Some).ok_or_else(|| Box::new(Response::Outcome(Err(overloaded()))))
}

async fn answer(node: Arc<Node>, envelope: Envelope, role: Role, _room: Option<Reservation>) -> Answer {
    let answer = AssertUnwindSafe(pin!(node.answer(envelope, role))).catch_unwind().await;
    answer.unwrap_or_else(|_| node.plain_answer(Response::Outcome(Err(Failure::panicked()))))
}

async fn send(answers: &mpsc::Sender<Outgoing>, id: u64, answer: Answer) {
    if let Ok(frame) = Outgoing::new(id, answer) {
        let _ = answers.send(frame).await;
    }
}

fn overloaded() -> Failure {
    FailureKind::Unavailable
        .because("the key's owner has as many requests waiting as its memory allows; try again, or raise `memory`")
}
