//! Rate limits, and the networks whose word on a caller's address is believed.

use std::borrow::Cow;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use crate::Span;

const MOST_REQUESTS: u32 = 1_000_000_000;
const SHORTEST_WINDOW: Duration = Duration::from_millis(1);
const LONGEST_WINDOW: Duration = Duration::from_secs(366 * 24 * 3600);

/// A rate limit: a number of requests in a time window, counted across the whole cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct RateLimit {
    /// The number of requests allowed in each window, from 1 to 1,000,000,000.
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub limit: u32,
    /// The length of the window, from 1ms to 366 days.
    pub window: Span,
    /// The rate limiting algorithm. token_bucket (the default) refills at a steady rate. sliding_window never allows
    /// more than `limit` requests in any window.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub algorithm: Option<Algorithm>,
}

// Part of the peer protocol: add variants at the end only.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Algorithm {
    #[default]
    TokenBucket,
    SlidingWindow,
}

impl RateLimit {
    pub fn algorithm(&self) -> Algorithm {
        self.algorithm.unwrap_or_default()
    }

    pub fn check(&self) -> Result<(), String> {
        if !(1..=MOST_REQUESTS).contains(&self.limit) {
            return Err(format!("limit is {}; use a number from 1 to {MOST_REQUESTS}", self.limit));
        }
        if !(SHORTEST_WINDOW..=LONGEST_WINDOW).contains(&self.window.0) {
            return Err(format!("window is {}; use a duration from 1ms to 366 days", self.window));
        }
        Ok(())
    }
}

/// An IP address, or a CIDR range such as 10.0.0.0/8.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Subnet(IpNet);

impl Subnet {
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }
}

impl TryFrom<String> for Subnet {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let subnet = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        subnet.map(Self).map_err(|_| {
            format!("{text:?} is not an IP address or a CIDR range; use a value such as 10.0.0.0/8 or ::1")
        })
    }
}

impl From<Subnet> for String {
    fn from(subnet: Subnet) -> Self {
        subnet.0.to_string()
    }
}

impl JsonSchema for Subnet {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Subnet".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "maxLength": 49})
    }
}
