//! Where a node's logs go, and in what form.

use tracing_subscriber::EnvFilter;

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    #[default]
    Text,
    Json,
}

#[derive(Default, clap::Args)]
pub(crate) struct LogFlags {
    /// How each line on stderr is written; the variable PEERFILL_LOG sets the level
    #[arg(long, env = "PEERFILL_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

impl LogFlags {
    pub(crate) fn start(&self, usual_level: &str) {
        let filter = EnvFilter::try_from_env("PEERFILL_LOG").unwrap_or_else(|_| EnvFilter::new(usual_level));
        // It tells of every retry, and the node tells of the requests that fail in the end.
        let filter = "object_store=warn".parse().into_iter().fold(filter, EnvFilter::add_directive);
        // A closed stderr is no reason to stop serving.
        let logs = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_target(false)
            .log_internal_errors(false)
            .with_writer(std::io::stderr);
        match self.log_format {
            Format::Text => logs.init(),
            Format::Json => logs.json().flatten_event(true).init(),
        }
    }
}
