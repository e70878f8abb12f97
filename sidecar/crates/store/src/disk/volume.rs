//! The disk tier's folder. Tests give one that can fail, and lose what was not synced.

use std::fs::{self, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

/// Every call may block, but for [`Volume::offload`] and [`VolumeFile::read_if_cached`].
pub trait Volume: Send + Sync {
    /// Names and lengths.
    fn list(&self) -> io::Result<Vec<(String, u64)>>;
    fn open(&self, name: &str) -> io::Result<Arc<dyn VolumeFile>>;
    /// Empties a file of that name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn VolumeFile>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Succeeds if there is no such file.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes the names last.
    fn sync(&self) -> io::Result<()>;
    /// The bytes that may still be written, if the volume says.
    fn available(&self) -> Option<u64>;
    /// Runs the job where it may block.
    fn offload(&self, job: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()>;
}

pub trait VolumeFile: Send + Sync {
    /// Fills the buffer.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    /// The same, if that needs no wait.
    fn read_if_cached(&self, buffer: &mut [u8], offset: u64) -> bool;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

pub(super) async fn offload<T: Send + 'static>(
    volume: &Arc<dyn Volume>,
    job: impl FnOnce(&dyn Volume) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let (done, outcome) = oneshot::channel();
    let moved = volume.clone();
    volume.offload(Box::new(move || drop(done.send(job(&*moved))))).await;
    outcome.await.unwrap_or_else(|_| Err(io::Error::other("the job was dropped")))
}

/// The file appears whole or not at all.
pub(super) fn publish(volume: &dyn Volume, name: &str, bytes: &[u8]) -> io::Result<()> {
    publish_from("draft", volume, name, bytes)
}

/// Two tasks that publish at the same time each need a draft of their own.
pub(super) fn publish_from(draft: &str, volume: &dyn Volume, name: &str, bytes: &[u8]) -> io::Result<()> {
    let written = volume.create(draft).and_then(|file| file.write_at(bytes, 0).and_then(|()| file.sync()));
    written.and_then(|()| volume.rename(draft, name)).and_then(|()| volume.sync())
}

/// A real folder, which this process alone has until it ends.
pub struct Folder {
    path: PathBuf,
    _lock: fs::File,
}

impl Folder {
    pub fn lock(path: &Path) -> Result<Self, String> {
        let lock = fs::DirBuilder::new().recursive(true).mode(0o700).create(path).and_then(|()| create(path, "lock"));
        let lock = lock
            .map_err(|error| format!("cannot be written to ({error}); use a directory that this user can write to"))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.to_owned(), _lock: lock }),
            Err(TryLockError::WouldBlock) => {
                Err("is in use by another process; stop that process, or use a separate directory for each node"
                    .to_owned())
            }
            Err(TryLockError::Error(error)) => {
                Err(format!("cannot be locked ({error}); use a directory on a local file system"))
            }
        }
    }
}

/// The group may write too, since Kubernetes gives a volume to a pod by its group.
fn create(folder: &Path, name: &str) -> io::Result<fs::File> {
    fs::File::options().read(true).write(true).create(true).truncate(true).mode(0o660).open(folder.join(name))
}

impl Volume for Folder {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let describe =
            |entry: fs::DirEntry| Ok((entry.file_name().to_string_lossy().into_owned(), entry.metadata()?.len()));
        fs::read_dir(&self.path)?.map(|entry| describe(entry?)).collect()
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn VolumeFile>> {
        Ok(Arc::new(fs::File::open(self.path.join(name))?))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn VolumeFile>> {
        Ok(Arc::new(create(&self.path, name)?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        match fs::remove_file(self.path.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    fn sync(&self) -> io::Result<()> {
        fs::File::open(&self.path)?.sync_all()
    }

    fn available(&self) -> Option<u64> {
        // A file system with no limit, as some network ones are, reports no blocks at all.
        let facts = rustix::fs::statvfs(&self.path).ok().filter(|facts| facts.f_blocks > 0)?;
        Some(facts.f_bavail.saturating_mul(facts.f_frsize))
    }

    fn offload(&self, job: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        // Whoever awaits the job's outcome is woken by that.
        drop(tokio::task::spawn_blocking(job));
        Box::pin(std::future::ready(()))
    }
}

impl VolumeFile for fs::File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    #[cfg(target_os = "linux")]
    fn read_if_cached(&self, buffer: &mut [u8], offset: u64) -> bool {
        let length = buffer.len();
        rustix::io::preadv2(self, &mut [io::IoSliceMut::new(buffer)], offset, rustix::io::ReadWriteFlags::NOWAIT)
            == Ok(length)
    }

    #[cfg(not(target_os = "linux"))]
    fn read_if_cached(&self, _: &mut [u8], _: u64) -> bool {
        false
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
