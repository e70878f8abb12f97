//! The ports of a member's pod.

pub const APP_PORT: u16 = 6380;
pub const PEER_PORT: u16 = 6381;
pub const ADMIN_PORT: u16 = 6382;
/// The app API again, for callers with a bearer token.
pub const PUBLIC_PORT: u16 = 6383;
