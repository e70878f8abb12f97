//! Serving another node's calls on an upgraded connection.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use peerfill_node::PeerService;
use peerfill_node::peer::{Answer, Envelope, FrameReader, FrameWriter, Outgoing, Response, Role, Stream};
use peerfill_store::Reservation;
use peerfill_store::failure::Failure;
use tokio::io::AsyncWriteExt;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::connection::Watched;
use super::port::HttpFront;

const BUFFER_BYTES: usize = 8 << 10;
/// How long a node that is stopping waits for a peer to take its last answers.
const LAST_ANSWERS_TIME: Duration = Duration::from_secs(5);

pub(super) async fn serve(front: Arc<HttpFront>, service: Arc<PeerService>, role: Role, upgrade: OnUpgrade) {
    // The dialling node sends nothing before it has the 101, so hyper's buffer holds nothing of ours.
    let Ok(Ok(parts)) = upgrade.await.map(|upgraded| upgraded.downcast::<TokioIo<Watched>>()) else { return };
    let mut watched = parts.io.into_inner();
    drop(parts.read_buf);
    watched.permit.keep();
    if answer_calls(&front, &service, role, &mut watched.stream).await.is_some() {
        // To close with a call unread would reset the connection, and lose the answers that are still on their way.
        let _ = timeout(front.api.settings().peer_timeout(), async {
            watched.stream.shutdown().await?;
            tokio::io::copy(&mut watched.stream, &mut tokio::io::sink()).await
        })
        .await;
    }
}

/// `Some` once the port has closed and every answer is written, and `None` if the connection failed first.
async fn answer_calls(front: &HttpFront, service: &Arc<PeerService>, role: Role, stream: &mut Stream) -> Option<()> {
    let (reading, writing) = tokio::io::split(stream);
    let (answers, writer) = FrameWriter::new();
    let read_calls = async move {
        let mut reader = FrameReader::new(reading, BUFFER_BYTES, front.api.budget().clone());
        // A token of its own, so that connections do not contend for one lock at every call.
        let mut ending = pin!(front.drain.links_end.child_token().cancelled_owned());
        loop {
            let (id, envelope) = tokio::select! {
                biased;
                () = &mut ending => return Some(()),
                frame = reader.read() => frame.ok()?,
            };
            take_call(front, service, role, id, envelope, &answers).await;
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

async fn take_call(
    front: &HttpFront,
    service: &Arc<PeerService>,
    role: Role,
    id: u64,
    envelope: Option<Envelope>,
    answers: &mpsc::Sender<Outgoing>,
) {
    let Some(envelope) = envelope else { return send(answers, id, service.plain_answer(Response::Unsupported)).await };
    let room = match service.admit(&front.drain, &envelope.request) {
        Ok(room) => room,
        Err(refusal) => return send(answers, id, service.plain_answer(*refusal)).await,
    };
    // Most calls are answered at once, and need no task.
    let mut answering = Box::pin(answer(service.clone(), envelope, role, room));
    match (&mut answering).now_or_never() {
        Some(answer) => send(answers, id, answer).await,
        None => {
            let answers = answers.clone();
            front.drain.requests.spawn(async move { send(&answers, id, answering.await).await });
        }
    }
}

async fn answer(service: Arc<PeerService>, envelope: Envelope, role: Role, _room: Option<Reservation>) -> Answer {
    let answer = AssertUnwindSafe(pin!(service.answer(envelope, role))).catch_unwind().await;
    answer.unwrap_or_else(|_| service.plain_answer(Response::Outcome(Err(Failure::panicked()))))
}

async fn send(answers: &mpsc::Sender<Outgoing>, id: u64, answer: Answer) {
    if let Ok(frame) = Outgoing::new(id, answer) {
        let _ = answers.send(frame).await;
    }
}
