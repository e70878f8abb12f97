//! The image that this operator runs in members and clients.

/// What members and clients run.
#[derive(Clone, Debug)]
pub(crate) struct Image {
    pub name: String,
    pub pull_policy: String,
    /// The group of its user, which is given a member's volume. None where the platform assigns one.
    pub group: Option<u32>,
}

/// What this operator would have members run.
#[derive(Clone, Debug)]
pub(crate) struct Release {
    pub image: Image,
    pub upgrades_unasked: bool,
}
