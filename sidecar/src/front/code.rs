//! The `code` of an HTTP error. Programs rely on it, so a code keeps its name, its status and its meaning.

use http::StatusCode;
use peerfill_store::failure::FailureKind;
use serde::Serialize;

/// docs/reference/api.md says what each means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Code {
    BadInput,
    Unauthorized,
    Forbidden,
    NotFound,
    Leased,
    NoRoute,
    MethodNotAllowed,
    Conflict,
    LeaseLost,
    LockNotHeld,
    PreconditionFailed,
    TooLarge,
    KeyTooLong,
    RangeNotSatisfiable,
    Misdirected,
    UpgradeRequired,
    RateLimited,
    HeadTooLarge,
    Internal,
    NotImplemented,
    OriginFailed,
    Unavailable,
    OutcomeUnknown,
    Queued,
    OriginTimeout,
    NotCached,
    Full,
    LoopDetected,
}

impl Code {
    pub(super) fn status(self) -> StatusCode {
        match self {
            Self::BadInput => StatusCode::BAD_REQUEST,
            Self::Unauthorized => StatusCode::UNAUTHORIZED,
            Self::Forbidden => StatusCode::FORBIDDEN,
            Self::NotFound | Self::Leased | Self::NoRoute => StatusCode::NOT_FOUND,
            Self::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
            Self::Conflict | Self::LeaseLost | Self::LockNotHeld => StatusCode::CONFLICT,
            Self::PreconditionFailed => StatusCode::PRECONDITION_FAILED,
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::KeyTooLong => StatusCode::URI_TOO_LONG,
            Self::RangeNotSatisfiable => StatusCode::RANGE_NOT_SATISFIABLE,
            Self::Misdirected => StatusCode::MISDIRECTED_REQUEST,
            Self::UpgradeRequired => StatusCode::UPGRADE_REQUIRED,
            Self::RateLimited => StatusCode::TOO_MANY_REQUESTS,
            Self::HeadTooLarge => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            Self::Internal => StatusCode::INTERNAL_SERVER_ERROR,
            Self::NotImplemented => StatusCode::NOT_IMPLEMENTED,
            Self::OriginFailed => StatusCode::BAD_GATEWAY,
            Self::Unavailable | Self::OutcomeUnknown | Self::Queued => StatusCode::SERVICE_UNAVAILABLE,
            Self::OriginTimeout | Self::NotCached => StatusCode::GATEWAY_TIMEOUT,
            Self::Full => StatusCode::INSUFFICIENT_STORAGE,
            Self::LoopDetected => StatusCode::LOOP_DETECTED,
        }
    }
}

impl From<FailureKind> for Code {
    fn from(kind: FailureKind) -> Self {
        match kind {
            FailureKind::BadInput => Self::BadInput,
            FailureKind::KeyTooLong => Self::KeyTooLong,
            FailureKind::TooLarge => Self::TooLarge,
            FailureKind::PreconditionFailed => Self::PreconditionFailed,
            FailureKind::OriginFailed => Self::OriginFailed,
            FailureKind::OriginTimedOut => Self::OriginTimeout,
            FailureKind::Unavailable => Self::Unavailable,
            FailureKind::OutcomeUnknown => Self::OutcomeUnknown,
            FailureKind::Queued => Self::Queued,
            FailureKind::Full => Self::Full,
            FailureKind::Internal => Self::Internal,
            FailureKind::FillLeaseLost => Self::LeaseLost,
            FailureKind::Conflict => Self::Conflict,
        }
    }
}
