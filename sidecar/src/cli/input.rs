//! A file that a verb reads.

use std::io;
use std::path::Path;

use super::outcome::Unmet;

/// The file, or stdin for `-`, and its length if that is known.
pub(super) fn open(path: &Path) -> Result<(Box<dyn io::Read + Send>, Option<u64>), Unmet> {
    if path == "-" {
        return Ok((Box::new(io::stdin()), None));
    }
    let unreadable = |error: io::Error| Unmet::BadInput(anyhow::anyhow!("{path:?} cannot be read: {error}"));
    let file = std::fs::File::open(path).map_err(unreadable)?;
    let facts = file.metadata().map_err(unreadable)?;
    if facts.is_dir() {
        return Err(unreadable(io::ErrorKind::IsADirectory.into()));
    }
    Ok((Box::new(file), facts.is_file().then_some(facts.len())))
}
