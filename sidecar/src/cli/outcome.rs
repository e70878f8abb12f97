//! How a verb ends.

/// Why a verb did not succeed. Each has its own exit status.
pub(crate) enum Unmet {
    Failed(anyhow::Error),
    BadInput(anyhow::Error),
    Absent,
}

impl<E: Into<anyhow::Error>> From<E> for Unmet {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

pub(super) type Outcome = Result<(), Unmet>;
