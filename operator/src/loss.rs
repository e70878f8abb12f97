//! The loss of a member and its return, as the log, the metrics, the status and the Events name them.

use std::fmt;

/// Why a member stopped serving its slots, though nobody had asked it to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LossCause {
    Exited,
    Silent,
    AppNotReady,
}

impl LossCause {
    pub(crate) const ALL: [Self; 3] = [Self::Exited, Self::Silent, Self::AppNotReady];

    /// As a metric's label.
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Exited => "exited",
            Self::Silent => "silent",
            Self::AppNotReady => "app_not_ready",
        }
    }

    /// As a condition's reason.
    pub(crate) fn reason(self) -> &'static str {
        match self {
            Self::Exited => "Exited",
            Self::Silent => "Silent",
            Self::AppNotReady => "AppNotReady",
        }
    }

    /// As the words that follow the member's name.
    pub(crate) fn words(self) -> &'static str {
        match self {
            Self::Exited => "exited",
            Self::Silent => "stopped answering",
            Self::AppNotReady => "left the ring because another container of its pod was not ready",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum MemberEvent {
    Lost { name: String, cause: LossCause },
    Returned { name: String },
}

impl fmt::Display for MemberEvent {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Lost { name, cause } => write!(out, "{name} {}", cause.words()),
            Self::Returned { name } => write!(out, "{name} is back in the ring"),
        }
    }
}
