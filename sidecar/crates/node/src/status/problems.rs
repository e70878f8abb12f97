//! The parts of its settings that a node cannot follow. It serves on, and says so in its status until they are mended.

use std::collections::BTreeMap;

use parking_lot::Mutex;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    /// The node has started without its settings file, so it does not know its groups or their origins.
    MissingSettings,
    MissingCertificates,
    SettingsFile,
    Groups,
    Port(u16),
}

#[derive(Default)]
pub struct Problems(Mutex<BTreeMap<Subject, String>>);

impl Problems {
    /// Says whether it is news. The status page is open to all, so `problem` must quote no file.
    pub fn note(&self, subject: Subject, problem: impl Into<String>) -> bool {
        self.0.lock().insert(subject, problem.into()).is_none()
    }

    pub fn clear(&self, is_mended: impl Fn(Subject) -> bool) {
        self.0.lock().retain(|subject, _| !is_mended(*subject));
    }

    pub(crate) fn has(&self, subject: Subject) -> bool {
        self.0.lock().contains_key(&subject)
    }

    pub fn all(&self) -> Vec<String> {
        self.0.lock().values().cloned().collect()
    }
}
