//! Which forward proxy the environment names for an origin: `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY`.

use std::ffi::OsString;

use http::uri::{Authority, Scheme};
use http::{HeaderValue, Uri};
use hyper_util::client::proxy::matcher::Matcher;
use peerfill_store::failure::{Failure, FailureKind};

use super::internal_hosts::InternalHosts;
use crate::connector::{host_of, port_of};

/// The default has none.
#[derive(Default)]
pub struct ForwardProxies {
    /// A bad value fails only the requests that need it, since a node may have been given one that it never uses.
    http: Option<Result<ForwardProxy, String>>,
    https: Option<Result<ForwardProxy, String>>,
    no_proxy: String,
    internal: InternalHosts,
}

pub(super) struct ForwardProxy {
    /// Errors name this and never its value, which may hold a password.
    pub variable: &'static str,
    /// It has no user or password.
    pub url: Uri,
    pub authorization: Option<HeaderValue>,
}

impl ForwardProxies {
    pub fn from_env() -> Self {
        let proxies = Self::new(|name| std::env::var_os(name));
        for proxy in [&proxies.http, &proxies.https].into_iter().flatten() {
            match proxy {
                Ok(ForwardProxy { variable, url, .. }) => {
                    tracing::info!(variable, %url, "origins outside the private network are reached through a proxy");
                }
                Err(cause) => tracing::warn!(cause, "requests to origins that need the proxy will fail"),
            }
        }
        proxies
    }

    /// hyper-util's own reading lets an empty variable hide the other spelling, and ignores a bad value.
    fn new(read: impl Fn(&str) -> Option<OsString>) -> Self {
        let first_set = |names: [&'static str; 2]| {
            let values = names.map(|name| (name, read(name).unwrap_or_default().to_string_lossy().trim().to_owned()));
            values.into_iter().find(|(_, value)| !value.is_empty())
        };
        let proxy = |names| first_set(names).map(|(variable, value)| ForwardProxy::parse(variable, &value));
        Self {
            http: proxy(["HTTP_PROXY", "http_proxy"]),
            https: proxy(["HTTPS_PROXY", "https_proxy"]),
            no_proxy: first_set(["NO_PROXY", "no_proxy"]).unwrap_or_default().1,
            internal: InternalHosts::new(read("KUBERNETES_SERVICE_HOST").is_some()),
        }
    }

    pub(super) async fn for_origin(&self, url: &Uri) -> Result<Option<&ForwardProxy>, Failure> {
        let for_scheme = if url.scheme() == Some(&Scheme::HTTPS) { &self.https } else { &self.http };
        let Some(proxy) = for_scheme else { return Ok(None) };
        if self.is_exempt(url) || self.internal.contains(host_of(url)).await {
            return Ok(None);
        }
        let cannot =
            |cause| FailureKind::OriginFailed.because(format!("cannot send a request to the origin, because {cause}"));
        proxy.as_ref().map(Some).map_err(cannot)
    }

    /// Adds what Go accepts and the matcher does not: a port, `*.` before a domain, and `*` for an IP address.
    fn is_exempt(&self, url: &Uri) -> bool {
        let mut hosts = Vec::new();
        for entry in self.no_proxy.split([',', ' ', '\t', '\n']) {
            if entry == "*" {
                return true;
            }
            let entry = entry.strip_prefix("*.").unwrap_or(entry);
            match entry.parse::<Authority>().ok().and_then(|it| Some((it.host().len(), it.port_u16()?))) {
                Some((_, port)) if port != port_of(url) => {}
                with_port => {
                    let host = with_port.and_then(|(length, _)| entry.get(..length)).unwrap_or(entry);
                    hosts.push(host.trim_matches(['[', ']']));
                }
            }
        }
        Matcher::builder().all("any-proxy").no(hosts.join(",")).build().intercept(url).is_none()
    }
}

impl ForwardProxy {
    fn parse(variable: &'static str, value: &str) -> Result<Self, String> {
        let (scheme, rest) = value.split_once("://").unwrap_or(("http", value));
        // As in Go, the last `@` ends the password.
        let rest = match rest.rsplit_once('@') {
            Some((user, host)) => format!("{}@{host}", user.replace('@', "%40")),
            None => rest.to_owned(),
        };
        let is_sound = |url: &Uri| {
            let is_http = matches!(url.scheme_str(), Some("http" | "https"));
            let has_bad_port = url.port().is_none() && url.authority().map(Authority::as_str) != url.host();
            // A `/` in a password would make its start the host.
            let has_path = rest.trim_end_matches('/').contains(['/', '?', '#']);
            is_http && !host_of(url).is_empty() && !has_bad_port && !has_path
        };
        let matcher = Matcher::builder().all(format!("{scheme}://{rest}")).build();
        let proxy = matcher.intercept(&Uri::from_static("http://any-origin")).filter(|proxy| is_sound(proxy.uri()));
        let proxy = proxy.ok_or_else(|| {
            format!(
                "{variable} is not the URL of an HTTP proxy; use http://[USER:PASSWORD@]HOST:PORT with the password \
                 percent-encoded, or add the origin to NO_PROXY"
            )
        })?;
        Ok(Self { variable, url: proxy.uri().clone(), authorization: proxy.basic_auth().cloned() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(variables: &[(&str, &str)]) -> ForwardProxies {
        ForwardProxies::new(|name| variables.iter().find(|(set, _)| *set == name).map(|(_, value)| value.into()))
    }

    #[tokio::test]
    async fn each_scheme_has_its_variable_and_upper_case_wins_unless_it_is_empty() {
        let proxies =
            with(&[("HTTP_PROXY", "a:1"), ("http_proxy", "b:1"), ("HTTPS_PROXY", ""), ("https_proxy", "c:1")]);
        for (origin, expected) in
            [("http://192.0.2.1", Some("a")), ("https://192.0.2.1", Some("c")), ("https://[::1]", None)]
        {
            let proxy = proxies.for_origin(&origin.parse().unwrap()).await.unwrap();
            assert_eq!(proxy.map(|proxy| host_of(&proxy.url)), expected, "{origin}");
        }
    }

    #[test]
    fn no_proxy_takes_domains_ports_addresses_and_ranges() {
        for (list, origin, is_exempt) in [
            ("", "http://example.com", false),
            ("a.test, Example.com", "http://www.example.com", true),
            ("a.test .example.com", "http://example.com", true),
            ("*.example.com", "http://www.example.com", true),
            ("example.com", "http://badexample.com", false),
            ("example.com:443", "https://example.com", true),
            ("example.com:443", "http://example.com", false),
            ("192.0.2.0/24", "http://192.0.2.7:81", true),
            ("192.0.2.7:81", "http://192.0.2.7:81", true),
            ("2001:db8::1", "http://[2001:db8::1]", true),
            ("[2001:db8::1]:80", "http://[2001:db8::1]", true),
            ("2001:db8::/32", "http://[2001:db8::1]", true),
            ("*", "http://192.0.2.7", true),
            (",*.,:,é,[", "http://example.com", false),
        ] {
            assert_eq!(with(&[("no_proxy", list)]).is_exempt(&origin.parse().unwrap()), is_exempt, "{list} {origin}");
        }
    }

    #[test]
    fn a_proxys_url_loses_its_credentials_and_a_bad_one_is_not_shown() {
        for (value, url, authorization) in [
            ("proxy:3128", "http://proxy:3128/", None),
            ("HTTPS://[::1]/", "https://[::1]/", None),
            ("http://u:p%40q@proxy:1", "http://proxy:1/", Some("Basic dTpwQHE=")),
            ("u:p@q@proxy:1", "http://proxy:1/", Some("Basic dTpwQHE=")),
        ] {
            let proxy = ForwardProxy::parse("HTTP_PROXY", value).unwrap();
            assert_eq!(proxy.url.to_string(), url);
            assert_eq!(proxy.authorization.as_ref().map(|it| it.to_str().unwrap()), authorization);
        }
        for value in
            ["socks5://secret:1", "http://", "http://u:secret", "secret:99999", "u:1/secret@p", "a secret", "@"]
        {
            let cause = ForwardProxy::parse("HTTP_PROXY", value).err().unwrap_or_else(|| panic!("{value} passed"));
            assert!(cause.starts_with("HTTP_PROXY") && !cause.contains("secret"), "{cause}");
        }
    }
}
