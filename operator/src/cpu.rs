//! Amounts of CPU, and the ones that a container gets when nobody has chosen any.

use peerfill_crds::Size;
use serde_json::{Value, json};

/// The chart's request and limit for members, or for clients.
#[derive(Clone, Debug)]
pub(crate) struct CpuDefaults {
    pub request: String,
    pub limit: Option<String>,
}

impl CpuDefaults {
    /// A container's `resources`, given the CPU request and limit that a user chose, and its memory.
    pub(crate) fn resources(
        &self,
        request: Option<&str>,
        limit: Option<&str>,
        memory_request: Size,
        memory_limit: Size,
    ) -> Value {
        let (request, limit) = self.resolve(request, limit);
        let mut resources =
            json!({"requests": {"cpu": request, "memory": memory_request}, "limits": {"memory": memory_limit}});
        if let Some(limit) = limit {
            resources["limits"]["cpu"] = json!(limit);
        }
        resources
    }

    /// The request and the limit, given those that a user chose. A default yields, so that it never puts the request
    /// above the limit.
    fn resolve(&self, request: Option<&str>, limit: Option<&str>) -> (String, Option<String>) {
        let is_less = |one: &str, other: &str| millicores(one).zip(millicores(other)).is_some_and(|(a, b)| a < b);
        let default_limit = self.limit.as_deref();
        let lower_limit = limit.or(default_limit).filter(|limit| is_less(limit, &self.request));
        let request = request.or(lower_limit).unwrap_or(&self.request);
        let limit = limit.or(default_limit.map(|limit| if is_less(limit, request) { request } else { limit }));
        (request.to_owned(), limit.map(str::to_owned))
    }
}

pub(crate) fn millicores(text: &str) -> Option<f64> {
    let (number, scale) = text.strip_suffix('m').map_or((text, 1000.0), |number| (number, 1.0));
    let is_plain = number.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    number.parse::<f64>().ok().filter(|_| is_plain).map(|number| (number * scale).round())
}

pub(crate) fn parse_cpu(text: &str) -> Result<String, String> {
    let cause = || format!("{text:?} is not an amount of CPU; use a value such as 100m, 0.5 or 2");
    millicores(text).map(|_| text.to_owned()).ok_or_else(cause)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_default_never_puts_the_request_above_the_limit() {
        let defaults = CpuDefaults { request: "100m".into(), limit: Some("0.5".into()) };
        for (request, limit, expected) in [
            (None, None, ("100m", "0.5")),
            (Some("2"), None, ("2", "2")),
            (Some("200m"), None, ("200m", "0.5")),
            (None, Some("50m"), ("50m", "50m")),
            (None, Some("4"), ("100m", "4")),
        ] {
            assert_eq!(defaults.resolve(request, limit), (expected.0.to_owned(), Some(expected.1.to_owned())));
        }
        assert_eq!(CpuDefaults { limit: None, ..defaults }.resolve(Some("2"), None), ("2".to_owned(), None));
    }
}
