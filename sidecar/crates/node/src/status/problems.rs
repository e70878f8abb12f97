//! The parts of its settings that a node cannot follow. It serves on, and says so in its status until they are mended.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use peerfill_store::bucket::BucketControl;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    /// The node has started without its settings file, so it does not know its groups or their origins.
    MissingSettings,
    MissingCertificates,
    SettingsFile,
    Groups,
    Port(u16),
}

pub struct Problems {
    noted: Mutex<BTreeMap<Subject, String>>,
    /// It lies below the node, so it is asked and cannot tell.
    bucket: Option<BucketControl>,
}

impl Problems {
    pub(super) fn new(bucket: Option<BucketControl>) -> Self {
        Self { noted: Mutex::default(), bucket }
    }

    /// Says whether it is news. The status page is open to all, so `problem` must quote no file.
    pub fn note(&self, subject: Subject, problem: impl Into<String>) -> bool {
        self.noted.lock().insert(subject, problem.into()).is_none()
    }

    pub fn clear(&self, is_mended: impl Fn(Subject) -> bool) {
        self.noted.lock().retain(|subject, _| !is_mended(*subject));
    }

    pub(crate) fn has(&self, subject: Subject) -> bool {
        self.noted.lock().contains_key(&subject)
    }

    pub fn all(&self) -> Vec<String> {
        let refusal = self.bucket.as_ref().and_then(BucketControl::refusal);
        self.noted.lock().values().cloned().chain(refusal).collect()
    }
}
