//! Who may use the app API from afar: the bearer token, and the web origins that browsers may call it from.

use std::sync::Arc;

use arc_swap::ArcSwap;
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS,
    ACCESS_CONTROL_REQUEST_METHOD, AUTHORIZATION, ORIGIN, VARY, WWW_AUTHENTICATE,
};
use http::{HeaderValue, Method, Request, StatusCode};
use subtle::ConstantTimeEq;

use super::code::Code;
use super::response::{self, HttpResponse, Refusal};

const EXPOSED: &str = "ETag, X-TTL, X-Cache, X-Tags, X-Lease-Token, Content-Range, Retry-After, X-RateLimit-Limit, X-RateLimit-Remaining, X-RateLimit-Reset";

pub struct Token(ArcSwap<String>);

impl Token {
    pub(crate) fn new(file: &[u8]) -> Result<Self, String> {
        Self::parse(file).map(|token| Self(ArcSwap::from_pointee(token)))
    }

    pub(crate) fn renew(&self, file: &[u8]) -> Result<(), String> {
        Self::parse(file).map(|token| self.0.store(Arc::new(token)))
    }

    /// The token in a file's contents.
    pub fn parse(file: &[u8]) -> Result<String, String> {
        let text = peerfill_crds::document::to_text(file).unwrap_or_default();
        let token = text.trim();
        if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(
                "the token must be printable ASCII with no spaces; generate one with `openssl rand -hex 32`".to_owned()
            );
        }
        Ok(token.to_owned())
    }

    fn admits(&self, authorization: Option<&[u8]>) -> bool {
        let credentials = authorization.and_then(|value| value.split_at_checked("bearer ".len()));
        credentials.is_some_and(|(scheme, token)| {
            scheme.eq_ignore_ascii_case(b"bearer ") && token.trim_ascii().ct_eq(self.0.load().as_bytes()).into()
        })
    }
}

pub(crate) struct Access {
    pub token: Option<Arc<Token>>,
    pub web_origins: Vec<HeaderValue>,
}

impl Access {
    /// Whether a request with this `Authorization` header may go on.
    pub(crate) fn admits(&self, authorization: Option<&[u8]>) -> bool {
        self.token.as_ref().is_none_or(|token| token.admits(authorization))
    }

    /// The request's `Origin`, if that is allowed.
    pub(crate) fn web_origin<B>(&self, request: &Request<B>) -> Option<&HeaderValue> {
        self.web_origins.iter().find(|allowed| request.headers().get(ORIGIN) == Some(allowed))
    }

    /// Answers a browser's preflight, which carries no token, and a request without the right one.
    pub(crate) fn screen<B>(&self, request: &Request<B>) -> Option<HttpResponse> {
        if request.method() == Method::OPTIONS && request.headers().contains_key(ACCESS_CONTROL_REQUEST_METHOD) {
            return Some(self.preflight(request));
        }
        // Any page may send a POST without a preflight.
        if request.method() == Method::POST
            && request.headers().contains_key(ORIGIN)
            && self.web_origin(request).is_none()
        {
            return Some(forbidden_origin());
        }
        if self.admits(request.headers().get(AUTHORIZATION).map(HeaderValue::as_bytes)) {
            return None;
        }
        let mut response = response::refusal(Refusal::new(
            Code::Unauthorized,
            "this port requires a valid bearer token; send `Authorization: Bearer TOKEN`",
        ));
        response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        Some(response)
    }

    fn preflight<B>(&self, request: &Request<B>) -> HttpResponse {
        if self.web_origin(request).is_none() {
            return forbidden_origin();
        }
        let mut response = response::empty(StatusCode::NO_CONTENT);
        let headers = response.headers_mut();
        headers.insert(ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("GET, HEAD, POST, PUT, DELETE"));
        headers.insert(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
        headers.extend(
            request
                .headers()
                .get(ACCESS_CONTROL_REQUEST_HEADERS)
                .map(|asked| (ACCESS_CONTROL_ALLOW_HEADERS, asked.clone())),
        );
        response
    }

    pub(crate) fn mark(&self, web_origin: Option<&HeaderValue>, response: &mut HttpResponse) {
        let headers = response.headers_mut();
        if !self.web_origins.is_empty() {
            headers.insert(VARY, HeaderValue::from_static("Origin"));
        }
        if let Some(origin) = web_origin {
            headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
            headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED));
        }
    }
}

fn forbidden_origin() -> HttpResponse {
    let cause = "pages from this web origin may not call the cache; allow it with --cors-origin";
    response::refusal(Refusal::new(Code::Forbidden, cause))
}
