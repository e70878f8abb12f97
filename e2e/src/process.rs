//! A child process that logs to a file and does not outlive its handle.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Once;

use anyhow::{Context, Result, ensure};
use rustix::fs::{Advice, fadvise};
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};

use crate::{Endpoint, Usage, eventually};

pub struct Process {
    child: Child,
    log: PathBuf,
    log_start: usize,
}

impl Process {
    /// Appends the command's stderr to `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Result<Self> {
        let stderr = File::options().create(true).append(true).open(log)?;
        let log_start = stderr.metadata()?.len().try_into()?;
        let child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(stderr).spawn();
        Ok(Self { child: child.with_context(|| format!("starting {command:?}"))?, log: log.to_owned(), log_start })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// What this process has written, without what earlier ones left in the file.
    pub fn log(&self) -> String {
        let log = fs::read(&self.log).expect("the log was created with the process");
        String::from_utf8_lossy(&log[self.log_start..]).into_owned()
    }

    /// A thread of the node's writes its log, so a line may come a moment after the reply that it belongs to.
    pub async fn wait_for_log(&self, words: &str) -> String {
        eventually(&format!("{words:?} is logged"), async || self.log().contains(words)).await;
        self.log()
    }

    /// Returns once `target` answers 200, and panics if the process exits first.
    pub async fn wait_until_it_answers(&mut self, endpoint: &Endpoint, target: &str) {
        eventually(&format!("{endpoint:?} answers {target}"), async || {
            assert!(self.is_running(), "the process exited as it started: {}", self.log());
            endpoint.get(target).send().await.is_ok_and(|reply| reply.status == 200)
        })
        .await;
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once it is reaped, its id may be another process's.
        assert!(self.is_running(), "the process ended before {signal:?}: {}", self.log());
        kill_process(Pid::from_child(&self.child), signal).expect("a parent may signal its child");
    }

    /// Returns once every thread has stopped, which is a moment after the signal.
    pub fn freeze(&mut self) {
        self.signal(Signal::STOP);
        waitpid(Some(Pid::from_child(&self.child)), WaitOptions::UNTRACED).expect("a parent may wait for its child");
    }

    /// While `failing`, every write to a file fails, as on a full disk. It limits their size to nothing.
    #[cfg(target_os = "linux")]
    pub fn fail_file_writes(&self, failing: bool) {
        use rustix::process::{Resource, Rlimit, getrlimit, prlimit};
        let usual = getrlimit(Resource::Fsize);
        let limit = if failing { Rlimit { current: Some(0), ..usual } } else { usual };
        prlimit(Some(Pid::from_child(&self.child)), Resource::Fsize, limit).expect("a parent may limit its child");
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().expect("a parent may wait for its child").is_none()
    }

    pub async fn exit(&mut self) -> ExitStatus {
        eventually("the process has exited", async || !self.is_running()).await;
        self.child.wait().expect("its status is already known")
    }

    pub fn usage(&self) -> Usage {
        Usage::of(self.id())
    }

    pub fn peak_memory(&self) -> Result<u64> {
        self.usage().peak_memory()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only when there is nothing left to end.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The `peerfill` that cargo built beside the running program, with the same profile.
pub fn peerfill_beside_this_program() -> Result<PathBuf> {
    let path = std::env::current_exe()?.with_file_name("peerfill");
    ensure!(path.is_file(), "{} is missing; build it with `cargo build -p peerfill`, in this profile", path.display());
    Ok(path)
}

/// Has the program read from the disk again, as an installed one is. A linker leaves it cached in large folios, which
/// Linux maps whole, and that makes up to 4 MiB more of it resident, by chance.
pub(crate) fn read_afresh_once(program: &Path) {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let file = File::open(program).expect("the program is built");
        file.sync_all().expect("the program can be synced");
        fadvise(&file, 0, None, Advice::DontNeed).expect("its cached pages can be dropped");
    });
}
