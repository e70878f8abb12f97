//! `/subscribe`: server-sent events.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::HeaderValue;
use http::header::CACHE_CONTROL;
use peerfill_node::Subscription;
use peerfill_node::api::Subscribe;
use peerfill_node::events::{Event, Notice};
use peerfill_store::key::GroupId;
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::front::port::HttpFront;
use crate::front::response::{self, HttpResponse, Refusal};

const HEARTBEAT: Duration = Duration::from_secs(5);
/// Events that are written together.
const AT_ONCE: usize = 16;

pub(super) async fn subscribe(front: &HttpFront, group: GroupId, glob: &[u8]) -> Result<HttpResponse, Refusal> {
    let next = |subscription: Subscription| async move {
        let notice = timeout(HEARTBEAT, subscription.inbox.next()).await.ok();
        Some((stream::iter(chunks(notice)), subscription))
    };
    let notices = stream::unfold(front.api.execute(Subscribe { group, glob }).await?, next).flatten();
    let body = stream::iter([Bytes::from_static(b": subscribed\n\n")]).chain(notices);
    let mut response =
        response::streamed("text/event-stream", body.take_until(front.drain.begun.clone().cancelled_owned()));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    // Or nginx holds the events back until its buffer is full.
    response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    Ok(response)
}

fn chunks(notice: Option<Notice>) -> Box<dyn Iterator<Item = Bytes> + Send> {
    let only = match notice {
        None => ": heartbeat\n\n".to_owned(),
        Some(Notice::Lost(count)) => message(json!({"type": "lost", "count": count})),
        Some(Notice::Gap(member)) => message(json!({"type": "gap", "member": member})),
        Some(Notice::Events(events)) => {
            let mut messages = events.into_iter().map(describe).map(message);
            let chunks = std::iter::repeat_with(move || messages.by_ref().take(AT_ONCE).collect::<String>());
            return Box::new(chunks.take_while(|chunk| !chunk.is_empty()).map(Bytes::from));
        }
    };
    Box::new(std::iter::once(only.into()))
}

fn describe(event: Event) -> Value {
    match String::from_utf8(event.key) {
        Ok(key) => json!({"key": key, "type": event.kind}),
        Err(other) => json!({"key_base64": BASE64_STANDARD.encode(other.as_bytes()), "type": event.kind}),
    }
}

/// JSON has no bare line break, so no key can end a message.
fn message(data: Value) -> String {
    format!("data: {data}\n\n")
}
