//! Writing for a person at a terminal, or for a script.

use std::io::{self, Write};

use anyhow::Result;

/// Whoever read the output has gone, as `head` does. That is no failure.
#[derive(Debug, thiserror::Error)]
#[error("the output was closed")]
pub(super) struct Closed;

pub(super) fn bytes(bytes: &[u8]) -> Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(bytes).and_then(|()| out.flush()).map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Closed.into(),
        _ => anyhow::Error::from(error).context("cannot write the output"),
    })
}

pub(super) fn line(text: &str) -> Result<()> {
    bytes(format!("{}\n", plain(text)).as_bytes())
}

pub(super) fn json(value: &impl serde::Serialize) -> Result<()> {
    bytes(format!("{}\n", serde_json::to_string(value)?).as_bytes())
}

pub(super) fn complain(cause: &str) {
    let _ = writeln!(io::stderr(), "peerfill: {}", plain(cause));
}

/// So that no key or name can end a line or command the terminal.
fn plain(text: &str) -> String {
    text.chars().map(|it| if it.is_control() { it.escape_default().to_string() } else { it.to_string() }).collect()
}

pub(super) fn table<const N: usize>(columns: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> Result<()> {
    let rows = [columns.map(str::to_uppercase)].into_iter().chain(rows.into_iter().map(|row| row.map(|it| plain(&it))));
    let rows: Vec<_> = rows.collect();
    let widths: [_; N] = std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    rows.iter().try_for_each(|row| {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:0$}", width.min(1000))).collect();
        line(cells.join("  ").trim_end())
    })
}
