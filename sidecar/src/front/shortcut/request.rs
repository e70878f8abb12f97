//! Telling a plain GET from every other request.

use std::mem::MaybeUninit;

const MOST_HEADERS: usize = 32;
/// What HTTP clients, load generators, tracers and proxies add unasked. None changes a hit, its framing or its
/// connection. Any other header sends the request to hyper, so a route can heed a new one with no change here.
const HARMLESS: [&str; 18] = [
    "host",
    "user-agent",
    "accept",
    "accept-encoding",
    "accept-language",
    "accept-charset",
    "content-type",
    "keep-alive",
    "sec-fetch-mode",
    "traceparent",
    "tracestate",
    "baggage",
    "x-request-id",
    "x-real-ip",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-proto",
];

#[derive(Debug, PartialEq)]
pub(super) enum Parsed<'a> {
    Plain(PlainGet<'a>),
    Partial,
    Other,
}

#[derive(Debug, PartialEq)]
pub(super) struct PlainGet<'a> {
    pub target: &'a str,
    pub authorization: Option<&'a [u8]>,
    /// Of the whole request, in bytes.
    pub length: usize,
}

fn is_harmless(name: &str, value: &[u8]) -> bool {
    HARMLESS.iter().any(|harmless| name.eq_ignore_ascii_case(harmless))
        || name.eq_ignore_ascii_case("connection") && value.eq_ignore_ascii_case(b"keep-alive")
}

/// With hyper's own parser, so that the two agree on where a request ends.
pub(super) fn parse(bytes: &[u8]) -> Parsed<'_> {
    if !bytes.starts_with(b"GET /") {
        return if b"GET /".starts_with(bytes) { Parsed::Partial } else { Parsed::Other };
    }
    let mut request = httparse::Request::new(&mut []);
    let mut headers = [const { MaybeUninit::uninit() }; MOST_HEADERS];
    let length = match request.parse_with_uninit_headers(bytes, &mut headers) {
        Ok(httparse::Status::Complete(length)) => length,
        Ok(httparse::Status::Partial) => return Parsed::Partial,
        Err(_) => return Parsed::Other,
    };
    let mut authorization = None;
    for header in request.headers.iter().filter(|header| !is_harmless(header.name, header.value)) {
        if authorization.is_some() || !header.name.eq_ignore_ascii_case("authorization") {
            return Parsed::Other;
        }
        authorization = Some(header.value);
    }
    match (request.path, request.version) {
        (Some(target), Some(1)) => Parsed::Plain(PlainGet { target, authorization, length }),
        _ => Parsed::Other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_get_that_asks_nothing_special_is_plain() {
        let plain = "GET /k HTTP/1.1\r\nHost: x\r\nConnection: Keep-Alive\r\n\r\n";
        assert_eq!(
            parse(plain.repeat(2).as_bytes()),
            Parsed::Plain(PlainGet { target: "/k", authorization: None, length: plain.len() })
        );
        assert!((0..plain.len()).all(|end| parse(&plain.as_bytes()[..end]) == Parsed::Partial));
        for other in [
            "GET /k HTTP/1.1\r\nX-Unknown: 1\r\n\r\n",
            "GET /k HTTP/1.1\r\nAuthorization: a\r\nAuthorization: b\r\n\r\n",
            "HEAD /k HTTP/1.1\r\n\r\n",
            "GET /k HTTP/1.0\r\n\r\n",
            "GET http://host/k HTTP/1.1\r\n\r\n",
            "GET /k HTTP/1.1\r\nCONTENT-LENGTH: 0\r\n\r\n",
            "GET /k HTTP/1.1\r\nContent-Length : 1\r\n\r\n",
            "GET /k HTTP/1.1\r\nHost: x\r\n Transfer-Encoding: chunked\r\n\r\n",
            "GET /k HTTP/1.1\r\nConnection: keep-alive, close\r\n\r\n",
            &format!("GET /k HTTP/1.1\r\n{}\r\n", "Accept: b\r\n".repeat(MOST_HEADERS + 1)),
        ] {
            assert_eq!(parse(other.as_bytes()), Parsed::Other, "{other:?}");
        }
    }
}
