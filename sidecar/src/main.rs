#[cfg(feature = "jemalloc")]
mod allocator;
mod cli;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    cli::Verb::parse().run()
}
