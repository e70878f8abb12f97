//! Telling whether a file may be half written. Its first lines can be a valid document too, so its contents do not say.
//!
//! A file that was renamed into place is whole. One that is written in place is taken to be whole once it has stood
//! unchanged for a while, and no process that this one can see has it open for writing.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

/// Longer than a script pauses between two lines that it appends.
const QUIET: Duration = Duration::from_secs(3);
/// A program that keeps the file open for longer than this has finished with it.
pub(super) const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A file that was written this long after it was made is not a draft that is about to be renamed.
const DRAFT_TIME: Duration = Duration::from_millis(100);
pub(super) const LOOK_AGAIN: Duration = Duration::from_millis(100);

/// How a file got its present contents.
#[derive(Clone, Copy)]
pub(super) struct LastWrite {
    at: SystemTime,
    pub is_in_place: bool,
    /// The file is older than that write.
    is_rewrite: bool,
    /// A file that was made and written within one tick of the clock shows no sign of either way.
    was_surely_renamed: bool,
    is_empty: bool,
}

impl LastWrite {
    /// `None` for a pipe or the like, and for a file that is gone.
    pub(super) fn of(path: &Path) -> Option<Self> {
        let file = fs::metadata(path).ok().filter(Metadata::is_file)?;
        let at = file.modified().ok()?;
        let is_rewrite = file.created().map_or(true, |made| at > made + DRAFT_TIME);
        // A rename sets the times of the file's status and of its folder. Kubernetes renames a link beside the file.
        let status_changed = (file.ctime(), file.ctime_nsec()) != (file.mtime(), file.mtime_nsec());
        let folder_of = |path: std::path::PathBuf| path.parent()?.metadata().ok()?.modified().ok();
        let folder = [std::path::absolute(path), path.canonicalize()].into_iter().flatten().filter_map(folder_of).max();
        let is_in_place = folder < Some(at) || is_rewrite && !status_changed;
        let was_surely_renamed = status_changed && !is_in_place;
        Some(Self { at, is_in_place, is_rewrite, was_surely_renamed, is_empty: file.len() == 0 })
    }

    /// `None` unless the file's last write went over older contents, in place.
    pub(super) fn over_older(path: &Path) -> Option<Self> {
        Self::of(path).filter(|write| write.is_rewrite && write.is_in_place)
    }

    /// `unchanged_for` is how long the file is known to have been as it is. This may block.
    pub(super) fn may_go_on(&self, path: &Path, unchanged_for: Duration) -> bool {
        // A file that `>` has just made looks like an empty one that was renamed.
        (self.is_in_place || self.is_empty) && unchanged_for < QUIET
            || !self.was_surely_renamed && unchanged_for < LONGEST_PAUSE && is_open_for_writing(path)
    }
}

/// For a node that is starting. A new file is not waited for, as scripts write one and then start the node. This blocks.
pub(super) fn await_rewrite(path: &Path) {
    let began = Instant::now();
    while let Some(write) = LastWrite::over_older(path)
        && write.may_go_on(path, write.at.elapsed().unwrap_or(began.elapsed()))
        && began.elapsed() < LONGEST_PAUSE
    {
        std::thread::sleep(LOOK_AGAIN);
    }
}

/// As far as `/proc` shows: it leaves out other users' processes, and those of other containers.
fn is_open_for_writing(path: &Path) -> bool {
    let Ok(path) = path.canonicalize() else { return false };
    let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    // The link of a descriptor has the permissions that its file was opened with.
    let writes = |link: &Path| link.symlink_metadata().is_ok_and(|link| link.mode() & 0o200 != 0);
    let mut descriptors = entries(Path::new("/proc")).flat_map(|process| entries(&process.join("fd")));
    descriptors.any(|link| link.read_link().is_ok_and(|target| target == path) && writes(&link))
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn only_a_file_that_is_written_in_place_is_waited_for_and_longer_while_it_is_open() {
        let folder = tempfile::tempdir().unwrap();
        let [path, draft] = ["file", "draft"].map(|name| folder.path().join(name));
        let may_go_on = |after| LastWrite::of(&path).unwrap().may_go_on(&path, after);
        fs::write(&draft, "a").and_then(|()| fs::rename(&draft, &path)).unwrap();
        assert!(!may_go_on(Duration::ZERO));

        std::thread::sleep(2 * DRAFT_TIME);
        let mut file = fs::File::create(&path).unwrap();
        file.write_all(b"b").unwrap();
        std::thread::sleep(DRAFT_TIME);
        fs::write(&draft, "another file in the folder").unwrap();
        assert_eq!([Duration::ZERO, QUIET, LONGEST_PAUSE].map(may_go_on), [true, true, false]);
        let _reader = fs::File::open(&path).unwrap();
        drop(file);
        assert_eq!([Duration::ZERO, QUIET].map(may_go_on), [true, false]);
    }

    #[test]
    fn a_new_file_is_waited_for_while_it_is_open_and_a_change_of_mode_is_no_rename() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        let mut file = fs::File::create(&path).unwrap();
        file.write_all(b"first line").unwrap();
        assert!(LastWrite::of(&path).unwrap().may_go_on(&path, QUIET));

        std::thread::sleep(DRAFT_TIME);
        file.set_len(0).unwrap();
        std::thread::sleep(DRAFT_TIME);
        file.set_permissions(fs::Permissions::from_mode(0o600)).unwrap();
        assert!(LastWrite::of(&path).unwrap().is_in_place);
    }
}
