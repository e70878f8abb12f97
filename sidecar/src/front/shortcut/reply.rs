//! Hits as they go on the wire. Those of requests that came together share a system call.

use std::io::Write;
use std::time::{Duration, SystemTime};

use http::HeaderName;
use http::header::{AGE, CONTENT_LENGTH, DATE};
use httpdate::HttpDate;
use peerfill_node::caching::raw_headers_of;
use peerfill_node::command::Found;
use peerfill_store::Millis;

use crate::front::proxy;
use crate::front::response::X_CACHE;
use crate::front::value::{self, Head};

pub(super) const MOST_STORED_HEAD_BYTES: usize = 2 << 10;
/// Values are copied in up to here, which leaves room for one more head.
const FULL_BYTES: usize = 7 << 10;
const CAPACITY: usize = 10 << 10;
const STATUS_LINE: &[u8] = b"HTTP/1.1 200 OK\r\n";

pub(super) struct Replies {
    bytes: Vec<u8>,
    date: [u8; 29],
    dated: Option<u64>,
}

impl Replies {
    pub(super) fn new() -> Self {
        Self { bytes: Vec::with_capacity(CAPACITY), date: [b' '; 29], dated: None }
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
    }

    pub(super) fn add_head(&mut self, found: &Found) {
        self.bytes.extend_from_slice(STATUS_LINE);
        value::describe_in(self, found, "HIT");
        self.add_date();
    }

    pub(super) fn add_proxied_head(&mut self, found: &Found, unix_now: Millis) {
        self.bytes.extend_from_slice(STATUS_LINE);
        let mut has_date = false;
        for (name, value) in raw_headers_of(&found.record) {
            has_date |= name == b"date";
            if name != b"age" && name != b"x-cache" && name.iter().all(u8::is_ascii_graphic) && is_valid(value) {
                self.add_line(name, value);
            }
        }
        self.put_number(AGE, proxy::age(found, unix_now).unwrap_or(0));
        self.bytes.extend_from_slice(b"cache-status: ");
        proxy::Handling::hit(found).write(&mut self.bytes);
        self.bytes.extend_from_slice(b"\r\n");
        self.put_static(X_CACHE, "HIT");
        if !has_date {
            self.add_date();
        }
    }

    /// Ends the head. Returns false, and leaves the value for the caller to send, if there is no room for it.
    pub(super) fn add_value(&mut self, value: &[u8]) -> bool {
        self.put_number(CONTENT_LENGTH, value.len() as u64);
        self.bytes.extend_from_slice(b"\r\n");
        let fits = self.bytes.len() + value.len() <= FULL_BYTES;
        if fits {
            self.bytes.extend_from_slice(value);
        }
        fits
    }

    fn add_date(&mut self) {
        let second = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        if self.dated.replace(second) != Some(second) {
            let _ =
                write!(&mut self.date[..], "{}", HttpDate::from(SystemTime::UNIX_EPOCH + Duration::from_secs(second)));
        }
        let date = self.date;
        self.add_line(DATE.as_ref(), &date);
    }

    #[inline(always)]
    fn add_line(&mut self, name: &[u8], value: &[u8]) {
        self.bytes.extend_from_slice(name);
        self.bytes.extend_from_slice(b": ");
        self.bytes.extend_from_slice(value);
        self.bytes.extend_from_slice(b"\r\n");
    }
}

/// As `HeaderValue` has it, so that no stored byte can end a line.
fn is_valid(value: &[u8]) -> bool {
    value.iter().fold(true, |is_valid, byte| is_valid & (!byte.is_ascii_control() | (*byte == b'\t')))
}

impl Head for Replies {
    fn put(&mut self, name: HeaderName, value: &[u8]) {
        if is_valid(value) {
            self.add_line(name.as_ref(), value);
        }
    }

    fn put_static(&mut self, name: HeaderName, value: &'static str) {
        self.add_line(name.as_ref(), value.as_bytes());
    }

    fn put_number(&mut self, name: HeaderName, number: u64) {
        self.add_line(name.as_ref(), itoa::Buffer::new().format(number).as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use peerfill_store::{Field, Record, RecordHead};

    use super::*;

    #[test]
    fn a_stored_line_break_never_reaches_the_wire() {
        let mut head = RecordHead::new(b"k");
        head.add(Field::Tags, b"a\r\nsmuggled: 1").unwrap();
        head.add(Field::Headers, b"kept:1\nbroken:a\rsmuggled: 2\n").unwrap();
        let found = Found { record: Record::inline(head, b""), version: 1, ttl: None, loaded: false };
        let mut replies = Replies::new();
        replies.add_head(&found);
        replies.add_proxied_head(&found, Millis(0));
        let text = String::from_utf8_lossy(replies.bytes());
        assert!(text.contains("\r\nkept: 1\r\n") && !text.contains("smuggled"), "{text}");
    }
}
