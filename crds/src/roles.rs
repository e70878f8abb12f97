//! A certificate names a role, not an address. Its CA names the cluster.

/// The DNS name in a member's certificate, which the operator checks. Nodes ask only that it is not a client's.
pub const MEMBER_NAME: &str = "member.peerfill.invalid";

/// The DNS name that marks a client's certificate, with which it can supply no membership and take no slot.
pub const CLIENT_NAME: &str = "client.peerfill.invalid";
