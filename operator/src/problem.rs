//! Why a reconcile fell short. Each becomes the `Degraded` condition, so the text is for the cluster's user.

use peerfill_crds::Size;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Problem {
    #[error("{0}. Nothing is changed until the spec is corrected")]
    InvalidSpec(String),
    #[error(
        "the {kind} {name} belongs to something else, so the operator will not change it; remove it, or rename this \
         CacheCluster"
    )]
    NameTaken { kind: String, name: String },
    #[error("the API server refused to {action}: {cause}")]
    Refused { action: String, cause: String },
    #[error("could not {action}, and will retry: {cause}")]
    Unavailable { action: String, cause: String },
    #[error(
        "the certificates in the Secret {secret} cannot be used: {cause}; restore it, or delete it to start a new CA"
    )]
    BadKeyring { secret: String, cause: String },
    #[error(
        "the claim {claim} cannot grow to {size}; set allowVolumeExpansion in its StorageClass, set another class in \
         spec.storage, or lower spec.cache.disk.size again. The cause: {cause}"
    )]
    CannotExpand { claim: String, size: Size, cause: String },
    /// Another writer came first. This is no fault: read again, and try again.
    #[error("could not {action}, because it was modified at the same time")]
    Overtaken { action: String },
}

impl Problem {
    pub(crate) fn reason(&self) -> &'static str {
        match self {
            Self::InvalidSpec(_) => "InvalidSpec",
            Self::NameTaken { .. } => "NameTaken",
            Self::BadKeyring { .. } => "BadKeyring",
            Self::CannotExpand { .. } => "CannotExpand",
            Self::Refused { .. } => "Refused",
            Self::Unavailable { .. } | Self::Overtaken { .. } => "ApiUnavailable",
        }
    }

    /// As the metrics count it.
    pub(crate) fn result(&self) -> &'static str {
        match self {
            Self::InvalidSpec(_) | Self::NameTaken { .. } | Self::BadKeyring { .. } | Self::CannotExpand { .. } => {
                "blocked"
            }
            Self::Refused { .. } | Self::Unavailable { .. } => "error",
            Self::Overtaken { .. } => "conflict",
        }
    }
}
