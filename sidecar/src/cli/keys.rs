//! `get`, `put`, `delete` and `owner`. Values stream, since under `kubectl exec` this shares the node's memory limit.

use std::ffi::OsString;
use std::io::{self, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::anyhow;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use futures_util::stream;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, ETAG};
use http::{HeaderMap, Method};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use peerfill_crds::Span;
use serde_json::{Value, json};
use tokio::sync::{Notify, mpsc};
use tokio::time::timeout;

use super::client::{Body, Call, whole};
use super::input::open;
use super::outcome::{Outcome, Unmet};
use super::output;

const MOST_JSON_VALUE_BYTES: usize = 4 << 20;
const PIECE_BYTES: usize = 64 << 10;

#[derive(clap::Args)]
pub(crate) struct KeyFlags {
    /// The key, exactly as it is stored; do not percent-encode it
    key: OsString,
    #[command(flatten)]
    call: Call,
}

#[derive(clap::Args)]
pub(crate) struct PutFlags {
    #[command(flatten)]
    of: KeyFlags,
    /// The value to store; required unless you use --file
    #[arg(required_unless_present = "file", allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Read the value from this file, or from stdin if FILE is -
    #[arg(long, short, value_name = "FILE", conflicts_with = "value")]
    file: Option<PathBuf>,
    /// The value's TTL, such as 30s or 1h; 0 means that it never expires [default: the group's ttl]
    #[arg(long, value_name = "DURATION")]
    ttl: Option<Span>,
    /// A tag for invalidating the value later; repeat the flag or separate tags with commas
    #[arg(long)]
    tag: Vec<String>,
    /// The Content-Type to return with the value
    #[arg(long, value_name = "TYPE")]
    content_type: Option<String>,
}

fn text_of<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

pub(super) async fn get(KeyFlags { key, call }: KeyFlags) -> Outcome {
    let client = call.connect()?;
    let response = client.ask(Method::GET, "/cache/", key.as_bytes()).await?;
    let (head, mut body) = client.value(response).await?.ok_or(Unmet::Absent)?.into_parts();
    let mut value = Vec::new();
    while let Some(piece) = client.next_piece(&mut body).await? {
        if !call.target.json {
            output::bytes(&piece)?;
        } else if value.len() + piece.len() <= MOST_JSON_VALUE_BYTES {
            value.extend_from_slice(&piece);
        } else {
            return Err(anyhow!("the value is over 4 MiB, the limit for --json; run the command without --json").into());
        }
    }
    if call.target.json {
        let header = |name| text_of(&head.headers, name);
        let mut facts = json!({
            "cache": header("x-cache"),
            "content_type": header(CONTENT_TYPE.as_str()),
            "etag": header(ETAG.as_str()),
            "ttl": header("x-ttl").and_then(|seconds| seconds.parse::<u64>().ok()),
            "tags": header("x-tags").into_iter().flat_map(|tags| tags.split(',')).collect::<Vec<_>>(),
        });
        match String::from_utf8(value) {
            Ok(text) => facts["value"] = text.into(),
            Err(other) => facts["value_base64"] = BASE64_STANDARD.encode(other.as_bytes()).into(),
        }
        output::json(&facts)?;
    }
    Ok(())
}

pub(super) async fn put(
    PutFlags { of: KeyFlags { key, call }, value, file, ttl, tag, content_type }: PutFlags,
) -> Outcome {
    let client = call.connect()?;
    let progress = Arc::new(Notify::new());
    let (body, length) = match file {
        Some(path) => open(&path).map(|(input, length)| (streamed(input, progress.clone()), length))?,
        None => (whole(value.unwrap_or_default().into_vec()), None),
    };
    let headers = [
        ("x-ttl", ttl.map(|ttl| ttl.to_string())),
        ("x-tags", Some(tag.join(",")).filter(|tags| !tags.is_empty())),
        (CONTENT_TYPE.as_str(), content_type),
        // A file under /proc has bytes, and a length of 0.
        (CONTENT_LENGTH.as_str(), length.filter(|length| *length > 0).map(|length| length.to_string())),
    ];
    let given = headers.into_iter().filter_map(|(name, value)| Some((name, value?)));
    let request =
        given.fold(client.request(Method::PUT, "/cache/", key.as_bytes()), |it, (name, value)| it.header(name, value));
    let response = tokio::select! {
        response = client.send(request, body) => client.accepted(response?).await?,
        () = async { while timeout(client.patience, progress.notified()).await.is_ok() {} } => return Err(client.silence().into()),
    };
    if call.target.json {
        output::json(&json!({"etag": text_of(response.headers(), ETAG.as_str())}))?;
    }
    Ok(())
}

/// A failed read breaks the request off, so that no part of a value is stored.
fn streamed(mut input: Box<dyn Read + Send>, progress: Arc<Notify>) -> Body {
    let (sender, mut pieces) = mpsc::channel::<io::Result<Frame<Bytes>>>(1);
    std::thread::spawn(move || {
        let mut piece = vec![0; PIECE_BYTES];
        let reads =
            std::iter::repeat_with(|| input.read(&mut piece).map(|length| Bytes::copy_from_slice(&piece[..length])));
        for read in reads.take_while(|read| !read.as_ref().is_ok_and(Bytes::is_empty)) {
            if sender.blocking_send(read.map(Frame::data)).is_err() {
                return;
            }
            progress.notify_one();
        }
    });
    StreamBody::new(stream::poll_fn(move |context| pieces.poll_recv(context))).boxed_unsync()
}

pub(super) async fn delete(KeyFlags { key, call }: KeyFlags) -> Outcome {
    let client = call.connect()?;
    client.accepted(client.ask(Method::DELETE, "/cache/", key.as_bytes()).await?).await?;
    if call.target.json {
        output::json(&json!({"deleted": true}))?;
    }
    Ok(())
}

pub(super) async fn owner(KeyFlags { key, call }: KeyFlags) -> Outcome {
    let answer: Value = call.connect()?.get_json("/cluster/owner/", key.as_bytes()).await?;
    Ok(if call.target.json {
        output::json(&answer)
    } else {
        output::line(answer["owner"].as_str().unwrap_or_default())
    }?)
}
