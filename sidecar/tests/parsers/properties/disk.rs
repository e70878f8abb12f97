use std::io;

use peerfill_store::disk::VolumeFile;
use peerfill_store::disk::frame::{Event, Hint, Position, Queued};
use peerfill_store::disk::scan::{Scanned, WHOLE, scan};

const DISK: u64 = 7;
const SEGMENT: u32 = 1;

struct File<'a>(&'a [u8]);

impl VolumeFile for File<'_> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        buffer.copy_from_slice(&self.0[offset as usize..][..buffer.len()]);
        Ok(())
    }

    fn read_if_cached(&self, buffer: &mut [u8], offset: u64) -> bool {
        self.read_at(buffer, offset).is_ok()
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn scanned(segment: &[u8], is_synced: bool) -> Scanned {
    scan(Some((&File(segment), segment.len() as u64)), DISK, SEGMENT, if is_synced { WHOLE } else { 0 })
}

pub(crate) fn framed(events: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    let mut segment = Vec::new();
    for event in events {
        let at = Position { segment: SEGMENT, offset: segment.len() as u32 };
        Queued { at, event, body: None }.write(DISK, at, &mut segment);
    }
    segment
}

pub(crate) fn events(hint: &Hint) -> Vec<Event> {
    hint.events(SEGMENT).map(|(_, event)| event).collect()
}

/// The bytes are read as a segment. No search gets past a frame's sums, so they are also given a sound frame as its
/// event, and put between two sound frames as damage.
pub(crate) fn check(bytes: &[u8]) -> bool {
    for is_synced in [false, true] {
        let Scanned { hint, is_cut, .. } = scanned(bytes, is_synced);
        assert!(!(is_synced && is_cut), "a segment that was synced cannot be torn");
        assert!(hint.events(SEGMENT).all(|(place, _)| place.end().offset as usize <= bytes.len()));
        assert!(Hint::unseal(hint.sealed(DISK, SEGMENT), DISK, SEGMENT).is_some());
    }
    let _ = Hint::unseal(bytes.to_vec(), DISK, SEGMENT);

    let drop = vec![1, 9, 0, 0, 0, 0, 0, 0, 0];
    let end = vec![5];
    let sound = framed([drop.clone(), end.clone()]);
    let mut damaged = sound.clone();
    let start = bytes.first().map_or(0, |at| usize::from(*at) % sound.len());
    damaged[start..].iter_mut().zip(bytes.iter().skip(1)).for_each(|(byte, noise)| *byte ^= noise);
    let after = scanned(&damaged, true);
    assert_eq!(after.is_damaged, damaged != sound);
    assert_eq!(events(&after.hint).iter().any(|event| matches!(event, Event::Lost)), damaged != sound);

    let found = events(&scanned(&framed([bytes.to_vec(), end]), true).hint);
    !matches!(found.first(), None | Some(Event::Lost))
}
