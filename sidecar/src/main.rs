mod cli;

use std::process::ExitCode;

use clap::Parser;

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

fn main() -> ExitCode {
    cli::Verb::parse().run()
}
