//! A ring's membership.

use std::collections::BTreeSet;
use std::fmt;
use std::net::IpAddr;

use http::uri::Authority;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::Size;
use crate::document::Document;

pub const MAX_MEMBERS: usize = 1024;
/// A node has tasks and connections for each member, beside what it needs for its cache.
const MEMORY_A_MEMBER: u64 = 128 << 10;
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
    #[serde(deserialize_with = "few_enough")]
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
    struct Name;
    impl de::Visitor<'_> for Name {
        type Value = String;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a name; put it in quotes")
        }

        fn visit_str<E>(self, text: &str) -> Result<String, E> {
            Ok(text.to_owned())
        }

        fn visit_u64<E>(self, number: u64) -> Result<String, E> {
            Ok(number.to_string())
        }
    }
    deserializer.deserialize_any(Name)
}

/// Stops at the first member too many, so that a long list takes no memory.
fn few_enough<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Member>, D::Error> {
    struct Members;
    impl<'de> de::Visitor<'de> for Members {
        type Value = Vec<Member>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a list of members")
        }

        fn visit_seq<A: de::SeqAccess<'de>>(self, mut list: A) -> Result<Vec<Member>, A::Error> {
            let members = std::iter::from_fn(|| list.next_element().transpose()).take(MAX_MEMBERS + 1);
            let members: Vec<_> = members.collect::<Result<_, _>>()?;
            if members.len() > MAX_MEMBERS {
                return Err(de::Error::custom(format!("there are too many members; the maximum is {MAX_MEMBERS}")));
            }
            Ok(members)
        }
    }
    deserializer.deserialize_seq(Members)
}

impl Membership {
    pub fn member(&self, name: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.name == name)
    }

    /// Whether a node with this `memory` can follow so many members.
    pub fn check_memory(&self, memory: Size) -> Result<(), String> {
        let count = self.members.len() as u64;
        let needed = Size::mebibytes((count * MEMORY_A_MEMBER).div_ceil(1 << 20));
        if needed > memory {
            return Err(format!(
                "a ring of {count} members needs a `memory` of {needed}, but this node has {memory}; raise `memory`"
            ));
        }
        Ok(())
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
            return Err(format!(
                "{name:?} is not a valid node name; use 1 to {MAX_NAME} bytes with no control characters"
            ));
        }
        Ok(())
    }

    pub fn check(&self) -> Result<(), String> {
        Self::check_name(&self.name)?;
        if self.port().is_none() {
            return Err(format!(
                "the address of {:?}, {:?}, is not host:port; use an address such as 10.0.0.1:7001 or [::1]:7001",
                self.name, self.address
            ));
        }
        Ok(())
    }
}

impl Document for Membership {
    fn check(&self) -> Result<(), String> {
        if self.members.len() > MAX_MEMBERS {
            return Err(format!("members: there are {} members; the maximum is {MAX_MEMBERS}", self.members.len()));
        }
        // Epoch 0 is the operator's membership from before any pod is alive.
        if self.members.is_empty() && self.epoch != 0 {
            return Err("members: the list is empty; add at least one member".to_owned());
        }
        let mut names = BTreeSet::new();
        let mut addresses = BTreeSet::new();
        for member in &self.members {
            member.check().map_err(|cause| format!("members: {cause}"))?;
            if !names.insert(&member.name) {
                return Err(format!(
                    "members: the name {:?} appears twice; each member must have a unique name",
                    member.name
                ));
            }
            if !addresses.insert(&member.address) {
                return Err(format!(
                    "members: the address {:?} appears twice; each member must have a unique address",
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
