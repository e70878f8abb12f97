//! `watch`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use anyhow::anyhow;
use http::Method;
use serde_json::Value;

use super::client::Call;
use super::outcome::Outcome;
use super::output;

/// Far beyond an event with the longest key.
const LONGEST_LINE: usize = 64 << 10;

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// A glob pattern for the keys to watch, such as 'user:*'
    #[arg(default_value = "*")]
    glob: OsString,
    #[command(flatten)]
    call: Call,
}

pub(super) async fn run(Flags { glob, call }: Flags) -> Outcome {
    let client = call.connect()?;
    let response = client.accepted(client.ask(Method::GET, "/subscribe/", glob.as_bytes()).await?).await?;
    output::complain(&format!("watching {}; press Ctrl-C to stop", glob.display()));
    let mut body = response.into_body();
    let mut unread = Vec::new();
    while unread.len() <= LONGEST_LINE
        && let Some(piece) = client.next_piece(&mut body).await?
    {
        unread.extend_from_slice(&piece);
        let whole = unread.iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1);
        for data in unread[..whole].split(|byte| *byte == b'\n').filter_map(|line| line.strip_prefix(b"data: ")) {
            let event: Value = serde_json::from_slice(data)?;
            if call.target.json { output::json(&event) } else { output::line(&describe(&event)) }?;
        }
        unread.drain(..whole);
    }
    Err(anyhow!("the node closed the event stream, probably because it is stopping; run the command again").into())
}

fn describe(event: &Value) -> String {
    let text = |field| event[field].as_str().unwrap_or_default();
    let detail = match text("type") {
        "lost" => format!("{} events, because they were read too slowly", event["count"]),
        "gap" => format!("events from {} may be missing", text("member")),
        _ if event["key"].is_null() => format!("{} (base64)", text("key_base64")),
        _ => text("key").to_owned(),
    };
    format!("{:<7} {detail}", text("type"))
}
