//! What the node asks of its own process.

use std::fs::File;
use std::os::unix::fs::FileExt;

use peerfill_store::ResidentProbe;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Reads `/proc`. Where there is none, memory is bounded by its count alone.
pub fn resident_probe(release_freed_pages: fn()) -> ResidentProbe {
    let statm = File::open("/proc/self/statm").ok();
    Box::new(move || {
        release_freed_pages();
        let mut text = [0; 128];
        let length = statm.as_ref()?.read_at(&mut text, 0).ok()?;
        let pages: usize = str::from_utf8(&text[..length]).ok()?.split(' ').nth(1)?.parse().ok()?;
        Some(pages * rustix::param::page_size())
    })
}

/// Unmaps the pages of code that reading flags and files has touched, which would count towards `memory` for good.
/// They were 4 MiB of 15 in a debug build. Those that are needed again come back from the page cache.
#[allow(unsafe_code)]
pub fn shed_startup_code() {
    for (start, end) in unchanged_file_mappings(&std::fs::read_to_string("/proc/self/smaps").unwrap_or_default()) {
        // Sound: the mapping cannot be written and never was, so each page reads the same when it comes back.
        unsafe { libc::madvise(std::ptr::without_provenance_mut(start), end - start, libc::MADV_DONTNEED) };
    }
}

fn unchanged_file_mappings(smaps: &str) -> Vec<(usize, usize)> {
    let (mut unchanged, mut current) = (Vec::new(), None);
    for line in smaps.lines() {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["Anonymous:", kibibytes, _] => unchanged.extend(current.take().filter(|_| kibibytes == "0")),
            // Code, and the constants at a file's start. Relocated data is read-only too, but is the process's own.
            [range, "r-xp", _, _, _, path, ..] | [range, "r--p", "00000000", _, _, path, ..]
                if path.starts_with('/') =>
            {
                let address = |digits| usize::from_str_radix(digits, 16).ok();
                current = range.split_once('-').and_then(|(start, end)| address(start).zip(address(end)));
            }
            _ => {}
        }
    }
    unchanged
}

/// The usual soft limit, 1,024, is below one herd. Memory bounds the connections instead.
pub fn raise_descriptor_limit() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_code_and_constants_that_are_as_in_their_file_are_shed() {
        let mapping =
            |range, kind, path, own| format!("{range} {kind} fe:00 7 {path}\nRss: 8 kB\nAnonymous: {own} kB\n");
        let smaps = [
            mapping("1000-2000", "r--p 00000000", "/bin/peerfill", 0),
            mapping("2000-3000", "r-xp 00001000", "/bin/peerfill", 0),
            mapping("3000-4000", "r--p 00002000", "/bin/peerfill", 0),
            mapping("4000-5000", "rw-p 00000000", "/bin/peerfill", 0),
            mapping("5000-6000", "r-xp 00001000", "/lib/with a breakpoint", 4),
            mapping("6000-7000", "r-xp 00000000", "[vdso]", 0),
        ];
        assert_eq!(unchanged_file_mappings(&smaps.concat()), [(0x1000, 0x2000), (0x2000, 0x3000)]);
    }
}
