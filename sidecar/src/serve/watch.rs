//! Watching files. They are polled, which also follows editors' renames and Kubernetes' symbolic links.

use std::path::{Path, PathBuf};
use std::time::Duration;

use peerfill_crds::document::{self, DocumentError};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::writing::{self, LastWrite};

/// How long any new contents must stand, as a file that has just been made looks like one that was renamed.
const STEADY: Duration = Duration::from_millis(20);

/// Whether the node needs a file in order to start.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Presence {
    #[default]
    Required,
    /// A file that does not exist reads as an empty one.
    Optional,
}

impl Presence {
    pub(super) fn read(self, path: &Path) -> Result<Vec<u8>, DocumentError> {
        match document::read(path) {
            Err(_) if self == Self::Optional && path.try_exists().is_ok_and(|exists| !exists) => Ok(Vec::new()),
            outcome => outcome,
        }
    }

    /// Whether these contents of a set of files say only that the files are not there.
    pub(super) fn is_absent(self, contents: &[Vec<u8>]) -> bool {
        self == Self::Optional && contents.iter().any(Vec::is_empty)
    }
}

/// Files that are read together, and what they held when the node started.
#[derive(Clone)]
pub(super) struct FileSet<const N: usize> {
    pub paths: [PathBuf; N],
    pub contents: [Vec<u8>; N],
    pub presence: Presence,
}

impl<const N: usize> FileSet<N> {
    pub(super) fn read(paths: [PathBuf; N], presence: Presence) -> Result<Self, String> {
        Ok(Self { contents: read_all(&paths, presence)?, paths, presence })
    }

    pub(super) fn is_absent(&self) -> bool {
        self.presence.is_absent(&self.contents)
    }
}

/// What the files held at one moment.
pub(super) struct Reading<const N: usize> {
    pub contents: [Vec<u8>; N],
    writes: [Option<LastWrite>; N],
}

impl<const N: usize> Reading<N> {
    /// `None` if the files hold what is `known`, as they do at nearly every poll. Also if optional files are absent: what
    /// they last held then stays in use.
    async fn of(paths: &[PathBuf; N], presence: Presence, known: &[Vec<u8>; N]) -> Result<Option<Self>, String> {
        let to_read = paths.clone();
        let contents =
            spawn_blocking(move || read_all(&to_read, presence)).await.map_err(|error| error.to_string())??;
        if *known == contents || presence.is_absent(&contents) {
            return Ok(None);
        }
        // After the contents, so that a write between the two is seen as one.
        let paths = paths.clone();
        let writes = spawn_blocking(move || paths.map(|path| LastWrite::of(&path))).await;
        Ok(Some(Self { contents, writes: writes.map_err(|error| error.to_string())? }))
    }

    pub(super) fn was_written_in_place(&self) -> bool {
        self.writes.iter().flatten().any(|write| write.is_in_place)
    }

    async fn may_be_partial(&self, paths: &[PathBuf; N], unchanged_for: Duration) -> bool {
        let files = paths.clone().into_iter().zip(self.writes);
        let is_unfinished = move |(path, write): (PathBuf, Option<LastWrite>)| {
            write.is_some_and(|write| write.may_go_on(&path, unchanged_for))
        };
        spawn_blocking(move || files.into_iter().any(is_unfinished)).await.unwrap_or(true)
    }
}

fn read_all<const N: usize>(paths: &[PathBuf; N], presence: Presence) -> Result<[Vec<u8>; N], String> {
    let mut contents = [const { Vec::new() }; N];
    for (path, bytes) in paths.iter().zip(&mut contents) {
        *bytes = presence.read(path).map_err(|error| format!("{path:?} {error}"))?;
    }
    Ok(contents)
}

/// The files' next contents that are whole and are not `known`, or `None` if they hold what is known.
async fn read_whole<const N: usize>(
    paths: &[PathBuf; N],
    presence: Presence,
    known: &[Vec<u8>; N],
) -> Result<Option<Reading<N>>, String> {
    let mut last = None;
    let mut since = Instant::now();
    let mut is_whole = false;
    let deadline = since + writing::LONGEST_PAUSE + Duration::from_secs(5);
    while Instant::now() < deadline {
        let Some(reading) = Reading::of(paths, presence, known).await? else { return Ok(None) };
        if last.as_ref() != Some(&reading.contents) {
            since = Instant::now();
        } else if is_whole {
            return Ok(Some(reading));
        }
        // One more reading follows, as a writer may have added to the file just before it closed it.
        is_whole = !reading.may_be_partial(paths, since.elapsed()).await;
        last = Some(reading.contents);
        sleep(if is_whole { STEADY } else { writing::LOOK_AGAIN }).await;
    }
    Err("it keeps changing, and never stays the same for 3 s; write a temporary file and rename it into place"
        .to_owned())
}

/// Calls `take` whenever the files have changed and are whole, and `report` once for each fault. `take` may block.
pub(super) async fn watch<const N: usize>(
    FileSet { paths, contents, presence }: FileSet<N>,
    every: Duration,
    mut take: impl FnMut(&Reading<N>) -> Result<(), String> + Send + 'static,
    report: impl Fn(&str),
) {
    let mut latest = Reading { contents, writes: [None; N] };
    let mut last_fault = None::<String>;
    let mut is_reported = false;
    loop {
        let fault = match read_whole(&paths, presence, &latest.contents).await {
            Ok(None) if last_fault.is_none() => None,
            Ok(None) if presence.is_absent(&latest.contents) => None,
            // What was refused is offered again, as its cause may lie outside the file.
            Ok(changed) => {
                let reading = changed.unwrap_or(latest);
                let Ok(taken) = spawn_blocking(move || (take(&reading).err(), take, reading)).await else { return };
                let fault;
                (fault, take, latest) = taken;
                fault
            }
            Err(cause) => Some(cause),
        };
        // A fault must last two polls, or it was a file in the middle of being replaced.
        is_reported &= fault == last_fault;
        if let Some(cause) = fault.as_ref().filter(|_| fault == last_fault && !is_reported) {
            is_reported = true;
            report(cause);
        }
        last_fault = fault;
        sleep(every).await;
    }
}
