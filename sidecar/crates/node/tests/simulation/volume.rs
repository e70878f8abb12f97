//! A disk that can fail, and that loses in a power cut what was not synced.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use peerfill_store::disk::{Volume, VolumeFile};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const SECTOR: usize = 512;

#[derive(Clone)]
pub(crate) struct SimDisk(pub Arc<Mutex<DiskState>>);

pub(crate) struct DiskState {
    random: StdRng,
    files: Vec<Contents>,
    /// The folder as it was last synced, and after each change since. The last is how it is now.
    folders: Vec<BTreeMap<String, usize>>,
    /// The chance that a change fails.
    pub failure: f64,
    /// Added to each job.
    pub delay: Duration,
    pub capacity: usize,
    /// A quota does not.
    pub tells_its_room: bool,
    /// The machine stops in the middle of whatever it is doing, after this many more changes.
    pub changes_left: u64,
    pub most_used: usize,
}

#[derive(Default)]
struct Contents {
    now: Vec<u8>,
    /// Files are only ever appended to.
    synced: usize,
}

impl DiskState {
    fn folder(&self) -> &BTreeMap<String, usize> {
        self.folders.last().unwrap()
    }

    pub(crate) fn used(&self) -> usize {
        self.folder().values().map(|file| self.files[*file].now.len()).sum()
    }

    pub(crate) fn names(&self) -> Vec<String> {
        self.folder().keys().cloned().collect()
    }

    pub(crate) fn bytes(&mut self, name: &str) -> &mut Vec<u8> {
        let file = self.folder()[name];
        &mut self.files[file].now
    }

    fn allow(&mut self) -> io::Result<()> {
        self.changes_left =
            self.changes_left.checked_sub(1).ok_or_else(|| io::Error::other("the machine has stopped"))?;
        if self.random.random_bool(self.failure) { Err(io::Error::other("a planted fault")) } else { Ok(()) }
    }

    fn change_folder(&mut self, change: impl FnOnce(&mut BTreeMap<String, usize>)) -> io::Result<()> {
        self.allow()?;
        let mut folder = self.folder().clone();
        change(&mut folder);
        self.folders.push(folder);
        Ok(())
    }

    /// Names change in order, as on a journaling file system. Unsynced sectors reach the device in any order.
    pub(crate) fn cut_power(&mut self) {
        let kept = self.random.random_range(0..self.folders.len());
        self.folders = vec![self.folders.swap_remove(kept)];
        for Contents { now, synced } in self.files.iter_mut().filter(|file| file.synced < file.now.len()) {
            now.truncate(self.random.random_range(*synced..=now.len()));
            let chance = [0.0, 0.1, 1.0][self.random.random_range(0..3)];
            for start in
                (*synced / SECTOR * SECTOR..now.len()).step_by(SECTOR).filter(|_| self.random.random_bool(chance))
            {
                let end = now.len().min(start + SECTOR);
                now[start.max(*synced)..end].fill(0);
            }
            *synced = now.len();
        }
    }
}

impl SimDisk {
    pub(crate) fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(DiskState {
            random: StdRng::seed_from_u64(seed),
            files: Vec::new(),
            folders: vec![BTreeMap::new()],
            failure: 0.0,
            delay: Duration::ZERO,
            capacity: usize::MAX,
            tells_its_room: true,
            changes_left: u64::MAX,
            most_used: 0,
        })))
    }
}

struct File(SimDisk, usize);

impl Volume for SimDisk {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let state = self.0.lock();
        Ok(state.folder().iter().map(|(name, file)| (name.clone(), state.files[*file].now.len() as u64)).collect())
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn VolumeFile>> {
        let file = *self.0.lock().folder().get(name).ok_or(io::ErrorKind::NotFound)?;
        Ok(Arc::new(File(self.clone(), file)))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn VolumeFile>> {
        let mut state = self.0.lock();
        let file = state.files.len();
        state.files.push(Contents::default());
        state.change_folder(|folder| _ = folder.insert(name.to_owned(), file))?;
        Ok(Arc::new(File(self.clone(), file)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.lock().change_folder(|folder| _ = folder.remove(from).map(|file| folder.insert(to.to_owned(), file)))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.lock().change_folder(|folder| _ = folder.remove(name))
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.lock();
        state.allow()?;
        state.folders = vec![state.folder().clone()];
        Ok(())
    }

    fn available(&self) -> Option<u64> {
        let state = self.0.lock();
        state.tells_its_room.then(|| state.capacity.saturating_sub(state.used()) as u64)
    }

    fn offload(&self, job: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, ()> {
        let millis = self.0.lock().random.random_range(0..3);
        let delay = self.0.lock().delay + Duration::from_millis(millis);
        Box::pin(async move {
            tokio::time::sleep(delay).await;
            job();
        })
    }
}

impl VolumeFile for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let state = self.0.0.lock();
        let bytes = state.files[self.1].now.get(offset as usize..offset as usize + buffer.len());
        bytes.map(|bytes| buffer.copy_from_slice(bytes)).ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    fn read_if_cached(&self, buffer: &mut [u8], offset: u64) -> bool {
        let is_cached = self.0.0.lock().random.random_bool(0.5);
        is_cached && self.read_at(buffer, offset).is_ok()
    }

    /// One that fails may have written a part.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let state = &mut *self.0.0.lock();
        let was_running = state.changes_left > 0;
        let room = state.capacity.saturating_sub(state.used());
        let outcome = state
            .allow()
            .and_then(|()| if bytes.len() > room { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) });
        let count = match outcome {
            Ok(()) => bytes.len(),
            Err(_) if was_running => state.random.random_range(0..=bytes.len().min(room)),
            Err(_) => return outcome,
        };
        let contents = &mut state.files[self.1].now;
        assert_eq!(offset, contents.len() as u64, "a file is written out of order");
        contents.extend_from_slice(&bytes[..count]);
        state.most_used = state.most_used.max(state.used());
        outcome
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.0.0.lock();
        state.allow()?;
        let contents = &mut state.files[self.1];
        contents.synced = contents.now.len();
        Ok(())
    }
}
