//! The command line of one node.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::Command;

#[derive(Clone, Debug)]
#[must_use]
pub struct Launch {
    pub(super) name: String,
    flags: BTreeMap<&'static str, Option<OsString>>,
    variables: BTreeMap<&'static str, OsString>,
    /// A program and its arguments, which prepare the process and then run the node in it.
    wrapper: Vec<OsString>,
}

impl Launch {
    pub(super) fn new(name: &str) -> Self {
        Self { name: name.to_owned(), flags: BTreeMap::new(), variables: BTreeMap::new(), wrapper: Vec::new() }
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
    pub fn with_a_disk_that_can_fail(mut self) -> Self {
        // The limit's signal would end it, and its log is a file too.
        self.wrapper.extend(["bash", "-c", r#"trap '' XFSZ; exec "$0" "$@" 2> >(cat >&2)"#].map(OsString::from));
        self
    }

    /// Sets its hard limit too.
    pub fn with_open_files(mut self, most: usize) -> Self {
        self.wrapper.extend(["prlimit".into(), format!("--nofile={most}").into()]);
        self
    }

    /// Its stderr is a pipe that is never read.
    pub fn with_a_stalled_log_reader(mut self) -> Self {
        self.wrapper.extend(["bash", "-c", r#"exec "$0" "$@" 2<> <(:)"#].map(OsString::from));
        self
    }

    /// Its `--data-dir` is a file system of this size, which only it can see. It needs root, or user namespaces.
    pub fn on_a_volume_of(mut self, bytes: usize, folder: &Path) -> Self {
        let mount =
            format!(r#"mkdir -p "$VOLUME" && mount -t tmpfs -o size={bytes} tmpfs "$VOLUME" && exec "$0" "$@""#);
        let as_root = (!rustix::process::geteuid().is_root()).then_some("--map-root-user");
        self.wrapper.extend(
            ["unshare"].into_iter().chain(as_root).chain(["--mount", "bash", "-c", &mount]).map(OsString::from),
        );
        self.variable("VOLUME", folder).flag("--data-dir", folder)
    }

    /// Runs the node in the network namespace that this file stands for.
    pub fn in_network(mut self, namespace: PathBuf) -> Self {
        self.wrapper.extend(["nsenter".into(), format!("--net={}", namespace.display()).into()]);
        self
    }

    pub(super) fn command(&self, binary: &Path) -> Command {
        let words: Vec<_> = self.wrapper.iter().map(OsString::as_os_str).chain([binary.as_os_str()]).collect();
        let mut command = Command::new(words[0]);
        command.args(&words[1..]);
        // The caller's own variables, such as PEERFILL_* and HTTP_PROXY, must not reach the node.
        command.arg("serve").env_clear().envs(&self.variables);
        for (flag, value) in &self.flags {
            command.arg(flag).args(value);
        }
        command
    }
}
