//! `warm`.

use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use futures_util::{StreamExt, stream};
use http::{Method, StatusCode};
use indicatif::{ProgressBar, ProgressStyle};
use peerfill_crds::document;
use peerfill_store::key::MAX_KEY_BYTES;
use tokio::sync::mpsc;

use super::client::{Call, Client};
use super::input::open;
use super::outcome::{Outcome, Unmet};
use super::output;

/// UTF-16 is read whole, and all else a line at a time.
const MOST_UTF16_BYTES: u64 = 8 << 20;
const TRIES: usize = 4;
const AGAIN: Duration = Duration::from_secs(1);
const FAILURES_SHOWN: u64 = 10;
/// By then it is the node or the origin that is wrong, and the rest of the list would only add to its load.
const MOST_FAILURES_IN_A_ROW: u64 = 100;

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// A file with one key on each line, or - for stdin
    file: PathBuf,
    /// The number of keys to request at the same time, which also limits this command's concurrent loads from the
    /// origin
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..=256))]
    concurrency: u16,
    #[command(flatten)]
    call: Call,
}

#[derive(Default, serde::Serialize)]
struct Tally {
    loaded: u64,
    present: u64,
    absent: u64,
    failed: u64,
}

enum Found {
    Loaded,
    Present,
    Absent,
}

pub(super) async fn run(Flags { file, concurrency, call }: Flags) -> Outcome {
    let client = &call.connect()?;
    let (input, length) = open(&file)?;
    // So that a wrong address or group is one error, and not one for each key.
    client.get_json::<serde_json::Value>("/cluster/nodes", b"").await?;
    let bar = progress_bar(length)?;
    let (sender, mut keys) = mpsc::channel(1);
    let reading = tokio::task::spawn_blocking({
        let bar = bar.clone();
        move || read_keys(input, &bar, |key| sender.blocking_send(key).is_ok())
    });
    let asked =
        stream::poll_fn(|context| keys.poll_recv(context)).map(async |key: Vec<u8>| (warm(client, &key).await, key));
    let mut ended = asked.buffer_unordered(concurrency.into());
    let mut tally = Tally::default();
    let mut in_a_row = 0;
    while in_a_row < MOST_FAILURES_IN_A_ROW
        && let Some((outcome, key)) = ended.next().await
    {
        in_a_row = if outcome.is_ok() { 0 } else { in_a_row + 1 };
        match outcome {
            Ok(Found::Loaded) => tally.loaded += 1,
            Ok(Found::Present) => tally.present += 1,
            Ok(Found::Absent) => tally.absent += 1,
            Err(error) => {
                tally.failed += 1;
                if tally.failed <= FAILURES_SHOWN {
                    bar.suspend(|| output::complain(&format!("{:?}: {error:#}", String::from_utf8_lossy(&key))));
                }
            }
        }
        bar.set_message(tally.to_text());
    }
    bar.finish_and_clear();
    if call.target.json { output::json(&tally) } else { output::line(&tally.to_text()) }?;
    if in_a_row == MOST_FAILURES_IN_A_ROW {
        return Err(
            anyhow!("stopped after {in_a_row} failures in a row; fix the cause, and run the command again").into()
        );
    }
    reading.await?.map_err(|error| Unmet::BadInput(error.context(format!("in {file:?}"))))?;
    match tally.failed {
        0 => Ok(()),
        _ => Err(anyhow!("some keys failed; run the command again to load only those keys").into()),
    }
}

impl Tally {
    fn to_text(&self) -> String {
        let Self { loaded, present, absent, failed } = self;
        format!("{loaded} loaded, {present} already there, {absent} with no value, {failed} failed")
    }
}

/// By bytes of the list. It draws on stderr, and only at a terminal.
fn progress_bar(length: Option<u64>) -> Result<ProgressBar> {
    let template = if length.is_some() { "{bar:20} {percent:>3}% {wide_msg}" } else { "{spinner} {wide_msg}" };
    Ok(length.map_or_else(ProgressBar::no_length, ProgressBar::new).with_style(ProgressStyle::with_template(template)?))
}

/// Blank lines, and spaces around a key, are ignored. It stops when `take` says false.
fn read_keys(input: Box<dyn Read + Send>, bar: &ProgressBar, mut take: impl FnMut(Vec<u8>) -> bool) -> Result<()> {
    let mut input: Box<dyn BufRead> = Box::new(BufReader::new(input));
    if matches!(input.fill_buf()?, [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] | [_, 0, ..] | [0, ..]) {
        let mut bytes = Vec::new();
        let is_whole = (input.take(MOST_UTF16_BYTES + 1).read_to_end(&mut bytes)? as u64) <= MOST_UTF16_BYTES;
        ensure!(is_whole, "a UTF-16 file is limited to 8 MiB; save it as UTF-8");
        let Some(text) = document::to_text(&bytes) else { bail!("the file is not UTF-8 or UTF-16; save it as UTF-8") };
        bar.set_length(text.len() as u64);
        input = Box::new(io::Cursor::new(text));
    }
    for number in 1_u64.. {
        let mut line = Vec::new();
        let length = input.by_ref().take(2 * MAX_KEY_BYTES as u64).read_until(b'\n', &mut line)?;
        let key = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
        ensure!(
            key.len() <= MAX_KEY_BYTES && length < 2 * MAX_KEY_BYTES,
            "line {number} is over 1,024 bytes; put one key on each line"
        );
        ensure!(!key.contains(&b'\r'), "line {number} contains a carriage return; end lines with LF or CRLF");
        bar.inc(length as u64);
        if length == 0 || !key.is_empty() && !take(key.to_vec()) {
            break;
        }
    }
    Ok(())
}

async fn warm(client: &Client, key: &[u8]) -> Result<Found> {
    let mut response = client.ask(Method::GET, "/cache/", key).await?;
    for _ in 1..TRIES {
        if response.status() == StatusCode::SERVICE_UNAVAILABLE {
            tokio::time::sleep(AGAIN).await;
            response = client.ask(Method::GET, "/cache/", key).await?;
        }
    }
    let Some(mut response) = client.value(response).await? else { return Ok(Found::Absent) };
    while client.next_piece(response.body_mut()).await?.is_some() {}
    Ok(if response.headers().get("x-cache").is_some_and(|it| it == "MISS") { Found::Loaded } else { Found::Present })
}
