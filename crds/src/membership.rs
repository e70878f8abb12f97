//! A ring's membership.

use std::collections::BTreeSet;
use std::net::IpAddr;

use http::uri::Authority;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::document::Document;

pub const MAX_MEMBERS: usize = 1024;
const MAX_NAME: usize = 253;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Membership {
    /// Nodes of another cluster are refused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<String>,
    /// A node takes only a higher one.
    pub epoch: u64,
    /// The epoch of the membership before this one, where that is not `epoch - 1`. A member that was out of touch keeps
    /// its data only if it can tell that it missed no membership.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub previous_epoch: Option<u64>,
    pub members: Vec<Member>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Member {
    /// Alone decides which slots the member owns.
    #[serde(deserialize_with = "text_or_number")]
    pub name: String,
    /// `host:port` of its peer port.
    pub address: String,
    /// Where `address` led when the membership was written. It is tried first, so that no DNS cache delays a change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ip: Option<IpAddr>,
    /// The machine that it runs on. Copies of a key go to different ones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    /// Its failure zone. Copies of a key go to different ones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
}

fn text_or_number<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    match serde_json::Value::deserialize(deserializer)? {
        serde_json::Value::String(text) => Ok(text),
        serde_json::Value::Number(number) if number.is_u64() => Ok(number.to_string()),
        other => Err(de::Error::custom(format!("expected a name, found {other}; put it in quotes"))),
    }
}

impl Membership {
    pub fn member(&self, name: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.name == name)
    }

    /// Whether no membership was published between `epoch` and this one.
    pub fn directly_follows(&self, epoch: u64) -> bool {
        self.previous_epoch.or(self.epoch.checked_sub(1)) == Some(epoch)
    }
}

impl Member {
    pub fn new(name: impl Into<String>, address: impl Into<String>) -> Self {
        Self { name: name.into(), address: address.into(), ip: None, node: None, zone: None }
    }

    pub fn port(&self) -> Option<u16> {
        let authority: Authority = self.address.parse().ok()?;
        authority.port_u16().filter(|port| *port != 0 && !authority.host().is_empty() && !self.address.contains('@'))
    }

    pub fn check_name(name: &str) -> Result<(), String> {
        if name.is_empty() || name.len() > MAX_NAME || name.contains(char::is_control) {
            return Err(format!("{name:?} is not a node's name; use 1 to {MAX_NAME} bytes with no control characters"));
        }
        Ok(())
    }

    pub fn check(&self) -> Result<(), String> {
        Self::check_name(&self.name)?;
        if self.port().is_none() {
            return Err(format!(
                "the address of {:?}, {:?}, is not host:port; write one like 10.0.0.1:7001 or [::1]:7001",
                self.name, self.address
            ));
        }
        Ok(())
    }
}

impl Document for Membership {
    fn check(&self) -> Result<(), String> {
        if self.members.len() > MAX_MEMBERS {
            return Err(format!("members: there are {}; list at most {MAX_MEMBERS}", self.members.len()));
        }
        // Epoch 0 is the operator's membership from before any pod is alive.
        if self.members.is_empty() && self.epoch != 0 {
            return Err("members: the list is empty; name at least one member".to_owned());
        }
        let mut names = BTreeSet::new();
        let mut addresses = BTreeSet::new();
        for member in &self.members {
            member.check().map_err(|cause| format!("members: {cause}"))?;
            if !names.insert(&member.name) {
                return Err(format!("members: the name {:?} is listed twice; give each member its own", member.name));
            }
            if !addresses.insert(&member.address) {
                return Err(format!(
                    "members: the address {:?} is listed twice; give each member its own",
                    member.address
                ));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_may_be_ipv4_ipv6_or_names() {
        let text = "cluster: shop/catalog\nepoch: 7\nmembers:\n- {name: a, address: '127.0.0.1:7001'}\n- {name: b, address: '[::1]:7002'}\n- {name: 3, address: 'c.internal:7003'}";
        let membership = Membership::parse(text.as_bytes()).unwrap();
        assert_eq!(
            membership.members.iter().map(Member::port).collect::<Vec<_>>(),
            [Some(7001), Some(7002), Some(7003)]
        );
        assert!(membership.member("3").is_some() && membership.directly_follows(6) && !membership.directly_follows(5));
    }

    #[test]
    fn each_bad_membership_is_refused_with_its_cause() {
        for (members, cause) in [
            ("[]", "empty"),
            ("[{name: a}]", "address"),
            ("[{name: a, address: host}]", "host:port"),
            ("[{name: a, address: 'http://host:1'}]", "host:port"),
            ("[{name: '', address: 'h:1'}]", "name"),
            ("[{name: a, address: 'h:1'}, {name: a, address: 'h:2'}]", "twice"),
            ("[{name: a, address: 'h:1'}, {name: b, address: 'h:1'}]", "twice"),
        ] {
            let error = Membership::parse(format!("epoch: 1\nmembers: {members}").as_bytes()).unwrap_err().to_string();
            assert!(error.contains(cause), "{members}: {error}");
        }
    }
}
