//! The status page: one document, with no script and nothing to fetch.

use std::fmt;

use http::HeaderValue;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY};
use peerfill_node::overview::{COLUMNS, Overview};

use crate::front::response::{self, HttpResponse};

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

pub(super) fn respond(overview: &Overview) -> HttpResponse {
    let mut response = response::text("text/html; charset=utf-8", Page(overview).to_string());
    response.headers_mut().insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

/// Whatever a person or a peer chose goes through this.
struct Text<'a>(&'a str);

impl fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '<' | '>' | '&' | '"' | '\'' => write!(f, "&#{};", u32::from(character)),
            plain => write!(f, "{plain}"),
        })
    }
}

struct Page<'a>(&'a Overview);

impl fmt::Display for Page<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let overview @ Overview { own_name, cluster, epoch, nodes } = self.0;
        let title = Text(cluster.as_deref().unwrap_or("peerfill"));
        let own_name = Text(own_name);
        let mood = if overview.is_well() { "well" } else { "unwell" };
        let verdict = overview.verdict();
        writeln!(
            f,
            r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="refresh" content="5">
<link rel="icon" href="data:,">
<title>{title}: {verdict}</title>
<style>{style}</style>
<h1>{title} <span class="{mood}">{verdict}</span></h1>
<p class="aside">Epoch {epoch}, as seen by {own_name}.</p>
<dl>"#,
            style = include_str!("page.css")
        )?;
        for (name, figure) in overview.headlines() {
            writeln!(f, "<div><dt>{name}</dt><dd>{figure}</dd></div>")?;
        }
        write!(f, "</dl>\n<h2>Nodes</h2>\n<div class=\"wide\"><table>\n<tr>")?;
        COLUMNS.iter().try_for_each(|column| write!(f, "<th>{column}</th>"))?;
        for row in nodes {
            write!(f, "\n<tr class=\"{}\">", if row.state() == "settled" { "well" } else { "unwell" })?;
            row.cells().iter().try_for_each(|cell| write!(f, "<td>{}</td>", Text(cell)))?;
        }
        writeln!(f, "\n</table></div>")?;
        overview.problems().iter().try_for_each(|sentence| writeln!(f, "<p>{}.</p>", Text(sentence)))?;
        if let failovers @ [_, ..] = &overview.failovers()[..] {
            writeln!(f, "<h2>Failovers</h2>")?;
            failovers.iter().try_for_each(|sentence| writeln!(f, "<p>{}.</p>", Text(sentence)))?;
        }
        writeln!(f, "<h2>Handoffs</h2>")?;
        match &overview.moves()[..] {
            [] => writeln!(f, "<p>No keys are moving.</p>")?,
            moves => moves.iter().try_for_each(|sentence| writeln!(f, "<p>{}.</p>", Text(sentence)))?,
        }
        writeln!(
            f,
            r#"<p class="aside">Counts are totals since each node started. Each hit saves an origin load, and so does
each coalesced read. Hits on near copies are not counted for clients that are not in the table.
<a href="metrics">Metrics</a></p>"#
        )
    }
}
