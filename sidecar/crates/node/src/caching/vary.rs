//! Which requests a reply with `Vary` may answer.

use http::HeaderMap;
use http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, ORIGIN, VARY};
use ring::digest::{Context, SHA256};

use crate::headers::members;

const DIGEST_BYTES: usize = 16;

/// A digest of one request's values for some headers, and then their names, joined by commas. The digest is a strong
/// one, so that no caller can make its own values pass for another's, and no cookie is kept.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Selector(pub Vec<u8>);

impl Selector {
    /// The names in a reply's `Vary`. `None` when it has `*`, or what is no name, and so answers no other request.
    ///
    /// Servers such as S3 send their CORS headers, and `Vary: Origin`, only to some of the requests that have `Origin`.
    /// So a reply to such a request varies by it, unless it is for every web origin.
    pub(crate) fn names_in(reply: &HeaderMap, request: &HeaderMap) -> Option<Vec<u8>> {
        let name = |member: &[u8]| http::HeaderName::from_bytes(member).ok().filter(|name| name != "*");
        let mut names = members(reply, VARY).map(name).collect::<Option<Vec<_>>>()?;
        let is_for_every_origin = reply.get(ACCESS_CONTROL_ALLOW_ORIGIN).is_some_and(|allowed| allowed == "*");
        names.extend((request.contains_key(ORIGIN) && !is_for_every_origin).then_some(ORIGIN));
        let names: std::collections::BTreeSet<_> = names.iter().map(http::HeaderName::as_str).collect();
        Some(Vec::from_iter(names).join(",").into_bytes())
    }

    /// `None` without names.
    pub(crate) fn new(names: &[u8], request: &HeaderMap) -> Option<Self> {
        (!names.is_empty()).then(|| Self([&digest(names, request)[..], names].concat()))
    }

    pub(crate) fn names(selector: &[u8]) -> &[u8] {
        selector.get(DIGEST_BYTES..).unwrap_or_default()
    }

    pub(crate) fn has_origin(names: &[u8]) -> bool {
        names.split(|byte| *byte == b',').any(|name| name == b"origin")
    }

    pub(crate) fn selects(selector: &[u8], request: &HeaderMap) -> bool {
        selector.starts_with(&digest(Self::names(selector), request))
    }
}

/// Lines are joined and the space around commas dropped, as RFC 9111 section 4.1 allows. Order is kept, since origins
/// break ties by it.
fn digest(names: &[u8], request: &HeaderMap) -> [u8; DIGEST_BYTES] {
    let mut context = Context::new(&SHA256);
    for name in String::from_utf8_lossy(names).split(',') {
        context.update(&[u8::from(request.contains_key(name))]);
        let values: Vec<Vec<u8>> = match name {
            "cookie" => request.get_all(name).iter().map(|line| line.as_bytes().to_vec()).collect(),
            "accept-language" | "accept-encoding" | "accept-charset" => {
                members(request, name).map(<[u8]>::to_ascii_lowercase).collect()
            }
            _ => members(request, name).map(<[u8]>::to_vec).collect(),
        };
        context.update(&values.join(&b'\r'));
        context.update(b"\n");
    }
    std::array::from_fn({
        let digest = context.finish();
        move |index| digest.as_ref()[index]
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn map(headers: &[(&str, &str)]) -> HeaderMap {
        headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    }

    #[test]
    fn only_spellings_of_the_same_values_match() {
        let names = Selector::names_in(&map(&[("vary", "B, Accept-Language"), ("vary", "a,,b")]), &map(&[])).unwrap();
        let language = ("accept-language", "en,de");
        let Selector(selector) = Selector::new(&names, &map(&[("a", "1, 2"), language])).unwrap();
        for (request, is_selected) in [
            (&[("a", "1"), ("a", "2"), ("accept-language", "EN , de"), ("c", "9")][..], true),
            (&[("a", "2, 1"), language], false),
            (&[("a", "12"), language], false),
            (&[("a", "1"), ("b", "2"), language], false),
            (&[("a", "1, 2"), ("b", ""), language], false),
            (&[language], false),
        ] {
            assert_eq!(Selector::selects(&selector, &map(request)), is_selected, "{request:?}");
        }
    }

    #[test]
    fn a_star_or_a_malformed_name_answers_nobody_else() {
        for vary in ["*", "a, *", ", *", "a b"] {
            assert_eq!(Selector::names_in(&map(&[("vary", vary)]), &map(&[])), None, "{vary}");
        }
    }
}
