//! The command line of one node.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::process::Command;

#[derive(Clone, Debug)]
#[must_use]
pub struct Launch {
    pub(super) name: String,
    flags: BTreeMap<&'static str, Option<OsString>>,
    variables: BTreeMap<&'static str, OsString>,
}

impl Launch {
    pub(super) fn new(name: &str) -> Self {
        Self { name: name.to_owned(), flags: BTreeMap::new(), variables: BTreeMap::new() }.flag("--name", name)
    }

    /// Replaces any earlier value of the flag.
    pub fn flag(mut self, flag: &'static str, value: impl AsRef<OsStr>) -> Self {
        self.flags.insert(flag, Some(value.as_ref().to_owned()));
        self
    }

    pub fn switch(mut self, flag: &'static str) -> Self {
        self.flags.insert(flag, None);
        self
    }

    pub fn without(mut self, flag: &str) -> Self {
        self.flags.remove(flag);
        self
    }

    pub fn variable(mut self, name: &'static str, value: impl AsRef<OsStr>) -> Self {
        self.variables.insert(name, value.as_ref().to_owned());
        self
    }

    pub(super) fn command(&self, binary: &Path) -> Command {
        let mut command = Command::new(binary);
        // The caller's own PEERFILL_* variables must not reach the node.
        command.arg("serve").env_clear().envs(&self.variables);
        for (flag, value) in &self.flags {
            command.arg(flag).args(value);
        }
        command
    }
}
