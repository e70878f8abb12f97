//! The program's allocator. glibc's keeps freed memory resident, which no count of ours could then bound.

use std::ffi::CStr;
use std::ptr::null_mut;

use parking_lot::Mutex;
use peerfill_store::ALLOCATOR_PAGE_BYTES;

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// Freed pages go back when they are asked for, threads share one arena, and a large value gets no page of padding. With the defaults,
/// evicting frees nothing that the kernel can see: at `memory: 64Mi`, 10 MiB of 20 KiB values stayed, against 50 MiB.
const FOR_SMALL_PAGES: &CStr =
    c"narenas:1,dirty_decay_ms:-1,muzzy_decay_ms:0,thp:never,cache_oblivious:false,tcache_max:8192";
/// With 64 KiB pages, one surviving record would keep up to 448 KiB resident. So records lie in the shortest runs of
/// pages, and bypass the thread's cache, which would put each new one into the latest hole and let no page empty.
const FOR_LARGE_PAGES: &CStr =
    c"narenas:1,dirty_decay_ms:-1,muzzy_decay_ms:0,thp:never,cache_oblivious:false,tcache_max:256,slab_sizes:1-262144:1";

// Sound: jemalloc declares this symbol weakly as `const char *`, for a program to define, and the text ends in a zero.
#[allow(unsafe_code)]
#[unsafe(export_name = "_rjem_malloc_conf")]
static OPTIONS: &u8 =
    &if ALLOCATOR_PAGE_BYTES > 4 << 10 { FOR_LARGE_PAGES } else { FOR_SMALL_PAGES }.to_bytes_with_nul()[0];

/// The node calls this before each measurement of its memory. Giving every page back as it is freed, which needs no
/// call, made a hit one hop away cost 1.4 times as much.
#[allow(unsafe_code)]
pub(crate) fn release_freed_pages() {
    // jemalloc does nothing while another thread purges, and the pages left would be taken for overhead.
    static PURGING: Mutex<()> = Mutex::new(());
    let _alone = PURGING.lock();
    // Sound: the name is a C string, and this command reads and writes through none of the pointers. 4096 is all arenas.
    unsafe { tikv_jemalloc_sys::mallctl(c"arena.4096.purge".as_ptr(), null_mut(), null_mut(), null_mut(), 0) };
}
