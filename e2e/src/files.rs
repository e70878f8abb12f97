//! What a folder holds, while another process changes it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

#[derive(Debug)]
pub struct FileFacts {
    pub path: PathBuf,
    pub length: u64,
    /// What it takes on the device, which is less for a sparse file.
    pub allocated: u64,
}

/// Every file under `folder`, by name. One that is removed meanwhile is left out.
pub fn files_in(folder: &Path) -> Vec<FileFacts> {
    // All names first: files made during the walk would be counted beside those that they replaced.
    let mut paths: Vec<_> = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    paths.sort();
    let facts = |path: PathBuf| match path.metadata() {
        Ok(facts) if facts.is_dir() => files_in(&path),
        Ok(facts) => vec![FileFacts { path, length: facts.len(), allocated: facts.blocks() * 512 }],
        Err(_) => Vec::new(),
    };
    paths.into_iter().flat_map(facts).collect()
}

/// A sum of lengths that the folder really had at one moment, at least: each file counts with the lesser of two looks.
pub fn bytes_in(folder: &Path) -> u64 {
    let look_again = |file: &FileFacts| file.path.metadata().map_or(0, |facts| facts.len().min(file.length));
    files_in(folder).iter().map(look_again).sum()
}
