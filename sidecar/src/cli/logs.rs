//! Where a node's logs go, and in what form.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::{self, Write};

use peerfill::serve::LogQueue;
use tracing::{Level, Metadata};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::MakeWriter;

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    #[default]
    Text,
    Json,
}

#[derive(Default, clap::Args)]
pub(crate) struct LogFlags {
    /// The format of log lines on stderr; set the log level with the PEERFILL_LOG environment variable
    #[arg(long, env = "PEERFILL_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

impl LogFlags {
    pub(crate) fn start(&self, usual_level: &str) -> io::Result<LogQueue> {
        let queue = LogQueue::start(io::stderr())?;
        let filter = EnvFilter::try_from_env("PEERFILL_LOG").unwrap_or_else(|_| EnvFilter::new(usual_level));
        // It tells of every retry, and the node tells of the requests that fail in the end.
        let filter = "object_store=warn".parse().into_iter().fold(filter, EnvFilter::add_directive);
        let logs = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_target(false)
            .log_internal_errors(false)
            .with_writer(Lines(queue.clone()));
        match self.log_format {
            Format::Text => logs.init(),
            Format::Json => logs.json().flatten_event(true).init(),
        }
        // The usual hook writes to stderr itself, and would wait for it.
        std::panic::set_hook(Box::new(|panic| {
            let backtrace = Some(Backtrace::capture()).filter(|it| it.status() == BacktraceStatus::Captured);
            let backtrace = backtrace.map(|backtrace| backtrace.to_string());
            tracing::error!(cause = panic.to_string(), backtrace, "this is a bug; please report it");
        }));
        Ok(queue)
    }
}

struct Lines(LogQueue);

/// The formatter writes each line whole, in one call.
struct Line<'a> {
    queue: &'a LogQueue,
    is_routine: bool,
}

impl<'a> MakeWriter<'a> for Lines {
    type Writer = Line<'a>;

    fn make_writer(&'a self) -> Line<'a> {
        Line { queue: &self.0, is_routine: false }
    }

    fn make_writer_for(&'a self, event: &Metadata<'_>) -> Line<'a> {
        Line { queue: &self.0, is_routine: *event.level() > Level::WARN }
    }
}

impl Write for Line<'_> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.queue.add(line, self.is_routine);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
