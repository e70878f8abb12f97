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
    survives_file_limit: bool,
}

impl Launch {
    pub(super) fn new(name: &str) -> Self {
        Self { name: name.to_owned(), flags: BTreeMap::new(), variables: BTreeMap::new(), survives_file_limit: false }
            .flag("--name", name)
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

    /// Readies the node for [`crate::Process::fail_file_writes`].
    pub fn with_a_disk_that_can_fail(self) -> Self {
        Self { survives_file_limit: true, ..self }
    }

    pub(super) fn command(&self, binary: &Path) -> Command {
        let mut command = Command::new(if self.survives_file_limit { Path::new("bash") } else { binary });
        if self.survives_file_limit {
            // The limit's signal would end it, and its log is a file too.
            command.args(["-c", r#"trap '' XFSZ; exec "$0" "$@" 2> >(cat >&2)"#]).arg(binary);
        }
        // The caller's own PEERFILL_* variables must not reach the node.
        command.arg("serve").env_clear().envs(&self.variables);
        for (flag, value) in &self.flags {
            command.arg(flag).args(value);
        }
        command
    }
}
