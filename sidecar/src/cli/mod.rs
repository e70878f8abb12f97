//! The verbs of the `peerfill` program. Most are callers of a node's app API.

mod check;
mod client;
mod connector;
mod dev;
mod input;
mod keys;
mod logs;
mod outcome;
mod output;
mod probe;
mod serve;
mod status;
mod warm;
mod watch;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::client::Target;
use self::keys::KeyFlags;
use self::logs::LogFlags;
use self::outcome::{Outcome, Unmet};

/// A distributed read-through cache that loads each key once, however many pods ask for it
#[derive(Parser)]
#[command(name = "peerfill", version)]
#[command(after_help = "Exit status: 0 success, 1 failure, 2 invalid flags or files, 3 the key has no value.")]
pub(crate) enum Verb {
    /// Run a node: a member if it is in the membership, and otherwise a client
    Serve {
        #[command(flatten)]
        flags: Box<serve::Flags>,
        #[command(flatten)]
        logs: LogFlags,
    },
    /// Run a local ring for development, until you press Ctrl-C
    Dev(dev::Flags),
    /// Show the ring's members, their hit ratio and their memory
    Status(Target),
    /// Print a key's value, loading it from the origin on a miss
    Get(KeyFlags),
    /// Store a value
    Put(keys::PutFlags),
    /// Delete a key from every node
    Delete(KeyFlags),
    /// Print the member that owns a key
    Owner(KeyFlags),
    /// Print each change to the keys that match a pattern, until you press Ctrl-C
    Watch(watch::Flags),
    /// Warm the cache by loading each key in a file
    Warm(warm::Flags),
    /// Check that a settings or membership file is valid
    Check(check::Flags),
    /// Exit with 0 if a node is alive, for a container's health check
    Probe(probe::Flags),
    /// Print a shell completion script
    Completions { shell: clap_complete::Shell },
    /// Run one of the members that `dev` starts
    #[command(hide = true)]
    DevMember(dev::MemberFlags),
}

impl Verb {
    pub(crate) fn run(self) -> ExitCode {
        let (cause, status) = match self.carry_out() {
            Ok(()) => return ExitCode::SUCCESS,
            Err(Unmet::Failed(error)) if error.is::<output::Closed>() => return ExitCode::SUCCESS,
            Err(Unmet::Failed(error)) => (format!("{error:#}"), 1),
            Err(Unmet::BadInput(error)) => (format!("{error:#}"), 2),
            Err(Unmet::Absent) => ("there is no value for this key".to_owned(), 3),
        };
        output::complain(&cause);
        ExitCode::from(status)
    }

    fn carry_out(self) -> Outcome {
        match self {
            Self::Serve { flags, logs } => serve::run((*flags).into(), &logs.start("info")?),
            Self::DevMember(flags) => dev::be_member(flags),
            Self::Dev(flags) => on_one_thread(dev::run(flags)),
            Self::Status(target) => on_one_thread(status::run(target)),
            Self::Get(flags) => on_one_thread(keys::get(flags)),
            Self::Put(flags) => on_one_thread(keys::put(flags)),
            Self::Delete(flags) => on_one_thread(keys::delete(flags)),
            Self::Owner(flags) => on_one_thread(keys::owner(flags)),
            Self::Watch(flags) => on_one_thread(watch::run(flags)),
            Self::Warm(flags) => on_one_thread(warm::run(flags)),
            Self::Probe(flags) => on_one_thread(probe::run(flags)),
            Self::Check(flags) => check::run(&flags),
            Self::Completions { shell } => {
                // The generator panics on a failed write.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "peerfill", &mut script);
                Ok(output::bytes(&script)?)
            }
        }
    }
}

fn on_one_thread(verb: impl Future<Output = Outcome>) -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(verb);
    // A thread may be waiting on stdin.
    runtime.shutdown_background();
    outcome
}

#[cfg(test)]
mod tests {
    use peerfill_e2e::released::{assert_kept, flag_facts};

    use super::*;

    #[test]
    fn the_last_releases_verbs_and_flags_are_kept() {
        assert_kept("flags.txt", flag_facts(&Verb::command()));
    }

    /// A Service named `peerfill` gives every pod `PEERFILL_PORT`, `PEERFILL_SERVICE_HOST` and the like, and one named
    /// `peerfill-admin` gives `PEERFILL_ADMIN_PORT`.
    #[test]
    fn no_variable_has_a_name_that_kubernetes_gives_to_a_service() {
        let command = Verb::command();
        let variables: Vec<_> = command
            .get_subcommands()
            .flat_map(|verb| verb.get_arguments())
            .filter_map(|it| it.get_env()?.to_str())
            .collect();
        assert!(variables.contains(&"PEERFILL_LISTEN"));
        let is_a_services = |name: &&&str| name.split('_').any(|word| word == "PORT" || word == "SERVICE");
        assert_eq!(variables.iter().find(is_a_services), None);
    }
}
