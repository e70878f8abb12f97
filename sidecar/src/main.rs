use std::process::ExitCode;

use clap::Parser;
use peerfill::serve;
use tracing_subscriber::EnvFilter;

/// glibc's allocator keeps freed memory resident, which no count of ours could then bound.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// Freed pages go back at once, threads share one arena, and a large value gets no page of padding. With the defaults,
/// evicting frees nothing that the kernel can see: at `memory: 64Mi`, 10 MiB of 20 KiB values stayed, against 50 MiB.
// Sound: jemalloc declares this symbol weakly as `const char *`, for a program to define, and the text ends in a zero.
#[allow(unsafe_code)]
#[unsafe(export_name = "_rjem_malloc_conf")]
static ALLOCATOR_OPTIONS: &[u8; 92] =
    b"narenas:1,dirty_decay_ms:0,muzzy_decay_ms:0,tcache_max:8192,thp:never,cache_oblivious:false\0";

const BAD_SETTINGS: u8 = 2;

/// A cache that loads each key once, however many pods ask
#[derive(Parser)]
#[command(name = "peerfill", version)]
enum Verb {
    /// Run a node: a member if the membership lists it, and otherwise a client
    Serve(serve::Flags),
}

fn main() -> ExitCode {
    let Verb::Serve(flags) = Verb::parse();
    let filter = EnvFilter::try_from_env("PEERFILL_LOG").unwrap_or_else(|_| EnvFilter::new("info"));
    // It tells of every retry, and the node tells of the requests that fail in the end.
    let filter = "object_store=warn".parse().into_iter().fold(filter, EnvFilter::add_directive);
    // A closed stderr is no reason to stop serving.
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(std::io::stderr)
        .init();
    let (error, code) = match flags.into_config().map(serve::run) {
        Ok(Ok(())) => return ExitCode::SUCCESS,
        Ok(Err(error)) => (error, ExitCode::FAILURE),
        Err(error) => (error, ExitCode::from(BAD_SETTINGS)),
    };
    eprintln!("peerfill: {error:#}");
    code
}
