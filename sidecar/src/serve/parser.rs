//! Parsing a file that a running node follows, within the node's memory.

use peerfill_crds::document::{Document, DocumentError};
use peerfill_store::{Budget, Purpose};

pub(super) struct Parser {
    budget: Budget,
    /// The last contents that were refused for good, and why. They are offered again at every poll.
    refused: Option<(String, String)>,
}

impl Parser {
    pub(super) fn new(budget: &Budget) -> Self {
        Self { budget: budget.clone(), refused: None }
    }

    /// Leaves [`Document::check`] to the caller. Entries are evicted to make room.
    pub(super) fn parse<D: Document>(&mut self, bytes: &[u8]) -> Result<D, String> {
        let digest = peerfill_crds::settings_digest(bytes);
        if let Some((_, cause)) = self.refused.as_ref().filter(|(refused, _)| *refused == digest) {
            return Err(cause.clone());
        }
        let mut memory = Vec::new();
        let mut reserve =
            |bytes| self.budget.try_reserve(bytes, Purpose::PeersValue).map(|it| memory.push(it)).is_some();
        D::parse_unchecked_with(bytes, &mut reserve).map_err(|error| {
            let cause = format!("it {error}");
            self.refused = (!matches!(error, DocumentError::NoRoom)).then(|| (digest, cause.clone()));
            cause
        })
    }
}
