//! The URL template that turns a key into a request to the origin.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use http::Uri;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Serialize};

/// Everything but RFC 3986's unreserved characters.
const ONE_PIECE: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const KEEP_SLASHES: &AsciiSet = &ONE_PIECE.remove(b'/');

/// An `http` or `https` URL in which `{key}` is the key as one piece, and `{+key}` keeps its slashes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct OriginTemplate {
    written: String,
    /// Has a path, and at least one placeholder after the host.
    pattern: String,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UnsafeKey {
    #[error(
        "this key would put a `.` or `..` segment in the origin's path; use another key, or move {{key}} into the origin's query"
    )]
    Climbs,
    #[error("this key makes the origin's URL too long; use a shorter key")]
    TooLong,
    #[error("the request target is not a path; it must start with /")]
    NoPath,
}

impl OriginTemplate {
    pub fn url_for(&self, key: &[u8]) -> Result<Uri, UnsafeKey> {
        // Braces in a key are encoded, so the second replacement cannot match what the first wrote.
        let url: Uri = self
            .pattern
            .replace("{key}", &percent_encode(key, ONE_PIECE).to_string())
            .replace("{+key}", &percent_encode(key, KEEP_SLASHES).to_string())
            .parse()
            .map_err(|_| UnsafeKey::TooLong)?;
        if climbs(url.path()) { Err(UnsafeKey::Climbs) } else { Ok(url) }
    }

    /// A request target, unchanged, at the origin's host.
    pub fn url_at(&self, target: &[u8]) -> Result<Uri, UnsafeKey> {
        let mut parts = self.url_for(b"key")?.into_parts();
        parts.path_and_query =
            Some(target.try_into().ok().filter(|_| target.starts_with(b"/")).ok_or(UnsafeKey::NoPath)?);
        Uri::from_parts(parts).map_err(|_| UnsafeKey::NoPath)
    }

    pub fn is_https(&self) -> bool {
        self.pattern.get(..6).is_some_and(|scheme| scheme.eq_ignore_ascii_case("https:"))
    }
}

/// Encoding is no protection: nginx decodes `%2F` before it resolves dots, Windows servers take a backslash for a
/// slash, and servlet containers drop a `;parameter` first.
fn climbs(path: &str) -> bool {
    let decoded: Cow<'_, [u8]> = percent_encoding::percent_decode_str(path).into();
    decoded
        .split(|byte| matches!(byte, b'/' | b'\\'))
        .any(|segment| matches!(segment, b"." | b"..") || segment.starts_with(b"..;"))
}

impl FromStr for OriginTemplate {
    type Err = String;

    fn from_str(written: &str) -> Result<Self, String> {
        let refuse =
            |cause: &str| Err(format!("the origin {cause}; use a URL such as http://catalog:8080/products/{{key}}"));
        let Some((scheme, rest)) = written.split_once("://") else {
            return refuse("does not start with http:// or https://");
        };
        if !["http", "https"].contains(&scheme.to_ascii_lowercase().as_str()) {
            return refuse("does not start with http:// or https://");
        }
        let (host, target) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        if host.contains(['{', '}']) {
            return refuse("has a placeholder in its host, which would let a key choose the server");
        }
        if host.contains('@') {
            return refuse("contains a user or password, which would be visible in logs");
        }
        if target.contains('#') {
            return refuse("has a #fragment, which is never sent");
        }
        let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
        let pattern = if target.contains("{key}") || target.contains("{+key}") {
            format!("{scheme}://{host}/{}{query}", path.strip_prefix('/').unwrap_or(path))
        } else {
            format!("{scheme}://{host}{}/{{+key}}{query}", path.trim_end_matches('/'))
        };
        if pattern.replace("{key}", "").replace("{+key}", "").contains(['{', '}']) {
            return refuse("has a placeholder other than {key} and {+key}");
        }
        let template = Self { written: written.to_owned(), pattern };
        let has_port = host.rsplit_once(':').is_some_and(|(_, port)| !port.ends_with(']'));
        match template.url_for(b"key") {
            Ok(url) if url.host().is_some_and(|name| !name.is_empty()) && url.port().is_some() == has_port => {
                Ok(template)
            }
            _ => refuse("is not a valid URL"),
        }
    }
}

impl TryFrom<String> for OriginTemplate {
    type Error = String;

    fn try_from(written: String) -> Result<Self, String> {
        written.parse()
    }
}

impl From<OriginTemplate> for String {
    fn from(template: OriginTemplate) -> Self {
        template.written
    }
}

impl fmt::Display for OriginTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.written)
    }
}

impl JsonSchema for OriginTemplate {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "OriginTemplate".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        String::json_schema(generator)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn url(template: &str, key: &[u8]) -> Result<String, UnsafeKey> {
        template.parse::<OriginTemplate>().unwrap().url_for(key).map(|url| url.to_string())
    }

    #[test]
    fn placeholders_choose_whether_slashes_stay() {
        assert_eq!(url("http://o/p/{key}", b"a/b c").unwrap(), "http://o/p/a%2Fb%20c");
        assert_eq!(url("http://o/p/{+key}", b"a/b?c").unwrap(), "http://o/p/a/b%3Fc");
        assert_eq!(url("http://o?id={key}", b"a&b=..").unwrap(), "http://o/?id=a%26b%3D..");
    }

    #[test]
    fn without_a_placeholder_the_key_ends_the_path() {
        assert_eq!(url("http://o:80", b"a/b").unwrap(), "http://o:80/a/b");
        assert_eq!(url("https://[::1]/p/?v=2", b"a").unwrap(), "https://[::1]/p/a?v=2");
    }

    #[test]
    fn a_key_cannot_climb_out_of_the_path() {
        for template in ["http://o/p/{key}", "http://o/p/{+key}"] {
            for key in ["..", ".", "../x", "a/../../x", "..\\x", "..;/x"] {
                assert_eq!(url(template, key.as_bytes()), Err(UnsafeKey::Climbs), "{template} {key}");
            }
            assert!(url(template, b"a..b/...").is_ok());
        }
    }

    #[test]
    fn a_template_that_could_misdirect_is_refused() {
        for template in [
            "o:80",
            "ftp://o",
            "http://{key}.o/",
            "http://o{key}",
            "http://u:p@o/",
            "http://o/{id}",
            "http://o/#{key}",
            "http:///p",
            "http://o:99999/",
            "http://o/a b",
        ] {
            assert!(template.parse::<OriginTemplate>().is_err(), "{template}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn any_key_arrives_unchanged_at_the_same_host(key in prop::collection::vec(any::<u8>(), 1..64)) {
            if let Ok(url) = "http://o/p/{+key}".parse::<OriginTemplate>().unwrap().url_for(&key) {
                prop_assert_eq!((url.host(), url.query()), (Some("o"), None));
                prop_assert_eq!(percent_encoding::percent_decode_str(&url.path()[3..]).collect::<Vec<u8>>(), key);
            } else {
                prop_assert!(key.contains(&b'.'));
            }
        }
    }
}
