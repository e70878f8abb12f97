//! Asking the processor for memory that is about to be used, so that the cache misses of several keys overlap.

const LINE_BYTES: usize = 64;

/// Only a hint, and on other processors than x86-64 nothing at all.
pub(super) fn prefetch<T: ?Sized>(value: &T) {
    let first = std::ptr::from_ref(value).cast::<u8>();
    let last = size_of_val(value).saturating_sub(1);
    for offset in (0..last).step_by(LINE_BYTES).chain([last]) {
        fetch_line(first.wrapping_add(offset));
    }
}

/// Without it, waiting for rows and records was two fifths of a `get` of 100 keys.
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
fn fetch_line(address: *const u8) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // Sound: every x86-64 has SSE, and the instruction reads and writes nothing, whatever the address.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
}

#[cfg(not(target_arch = "x86_64"))]
fn fetch_line(_: *const u8) {}
