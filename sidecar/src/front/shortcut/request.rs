//! Telling a plain GET from every other request.

use std::mem::MaybeUninit;

use http::{Method, Request, Version};
use hyper::body::Body;

const MOST_HEADERS: usize = 32;
/// Each gives the request a body, or changes its reply or its connection.
const TELLING: [&str; 15] = [
    "authorization",
    "cache-control",
    "connection",
    "content-length",
    "expect",
    "if-match",
    "if-modified-since",
    "if-none-match",
    "if-unmodified-since",
    "origin",
    "range",
    "transfer-encoding",
    "upgrade",
    "via",
    "x-lease",
];

#[derive(Debug, PartialEq)]
pub enum Parsed<'a> {
    Plain { target: &'a str, length: usize },
    Partial,
    Other,
}

fn changes_nothing(name: &str, value: &[u8]) -> bool {
    !TELLING.iter().any(|telling| name.eq_ignore_ascii_case(telling))
        || name.eq_ignore_ascii_case("connection") && value.eq_ignore_ascii_case(b"keep-alive")
}

/// With hyper's own parser, so that the two agree on where a request ends.
pub fn parse(bytes: &[u8]) -> Parsed<'_> {
    if !bytes.starts_with(b"GET /") {
        return if b"GET /".starts_with(bytes) { Parsed::Partial } else { Parsed::Other };
    }
    let (mut request, mut headers) = (httparse::Request::new(&mut []), [const { MaybeUninit::uninit() }; MOST_HEADERS]);
    match (request.parse_with_uninit_headers(bytes, &mut headers), request.path) {
        (Ok(httparse::Status::Partial), _) => Parsed::Partial,
        (Ok(httparse::Status::Complete(length)), Some(target))
            if request.version == Some(1)
                && request.headers.iter().all(|header| changes_nothing(header.name, header.value)) =>
        {
            Parsed::Plain { target, length }
        }
        _ => Parsed::Other,
    }
}

/// The same, of a request that hyper has read.
pub fn is_plain(request: &Request<impl Body>) -> bool {
    (request.method(), request.version()) == (&Method::GET, Version::HTTP_11)
        && request.body().is_end_stream()
        && request.headers().iter().all(|(name, value)| changes_nothing(name.as_str(), value.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_get_that_asks_nothing_special_is_plain() {
        let plain = "GET /k HTTP/1.1\r\nHost: x\r\nConnection: Keep-Alive\r\n\r\n";
        assert_eq!(parse(plain.repeat(2).as_bytes()), Parsed::Plain { target: "/k", length: plain.len() });
        assert!((0..plain.len()).all(|end| parse(&plain.as_bytes()[..end]) == Parsed::Partial));
        for other in [
            "HEAD /k HTTP/1.1\r\n\r\n",
            "GET /k HTTP/1.0\r\n\r\n",
            "GET http://host/k HTTP/1.1\r\n\r\n",
            "GET /k HTTP/1.1\r\nCONTENT-LENGTH: 0\r\n\r\n",
            "GET /k HTTP/1.1\r\nContent-Length : 1\r\n\r\n",
            "GET /k HTTP/1.1\r\nHost: x\r\n Transfer-Encoding: chunked\r\n\r\n",
            "GET /k HTTP/1.1\r\nConnection: keep-alive, close\r\n\r\n",
            &format!("GET /k HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(MOST_HEADERS + 1)),
        ] {
            assert_eq!(parse(other.as_bytes()), Parsed::Other, "{other:?}");
        }
    }
}
