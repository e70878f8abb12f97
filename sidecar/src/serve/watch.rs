//! Watching files. They are polled, which also follows editors' renames and Kubernetes' symbolic links.

use std::path::PathBuf;
use std::time::Duration;

use peerfill_crds::document;

/// How long new contents must stand. The first lines of a file that is being written may be a valid document too.
const STEADY: Duration = Duration::from_millis(20);

pub fn read_all<const N: usize>(paths: &[PathBuf; N]) -> Result<[Vec<u8>; N], String> {
    let mut contents = [const { Vec::new() }; N];
    for (path, bytes) in paths.iter().zip(&mut contents) {
        *bytes = document::read(path).map_err(|error| format!("{path:?} {error}"))?;
    }
    Ok(contents)
}

/// Gives `take` the files' contents whenever they change, and `report` each fault once.
pub async fn watch<const N: usize>(
    paths: [PathBuf; N],
    every: Duration,
    mut take: impl FnMut(&[Vec<u8>; N]) -> Result<(), String>,
    report: impl Fn(&str),
) {
    let (mut taken, mut seen, mut last_fault, mut is_reported) = (None, None, None, false);
    loop {
        let to_read = paths.clone();
        let Ok(contents) = tokio::task::spawn_blocking(move || read_all(&to_read)).await else { return };
        let fault = match contents {
            Ok(contents) if taken.as_ref() == Some(&contents) => None,
            Ok(contents) if seen.as_ref() != Some(&contents) => {
                seen = Some(contents);
                tokio::time::sleep(STEADY).await;
                continue;
            }
            Ok(contents) => take(&contents).map(|()| taken = Some(contents)).err(),
            Err(cause) => Some(cause),
        };
        // A fault must last two polls, or it was a file in the middle of being written.
        is_reported &= fault == last_fault;
        if let Some(cause) = fault.as_ref().filter(|_| fault == last_fault && !is_reported) {
            is_reported = true;
            report(cause);
        }
        last_fault = fault;
        tokio::time::sleep(every).await;
    }
}
