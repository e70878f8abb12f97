//! The plainest log: checksummed records in segments, a hash table in memory, and a full scan to reopen.

use std::collections::{HashMap, VecDeque};
use std::fs::{self, File};
use std::io::{BufReader, BufWriter, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use xxhash_rust::xxh3::xxh3_64;

use crate::{Engine, Key};

/// A checksum, the value's length and the key. A removal is a record with no value.
const HEAD: usize = 4 + 4 + size_of::<Key>();
const BUFFER: usize = 64 << 10;

/// A segment, and an offset in it.
type Place = (u32, u32);

pub struct Log {
    folder: PathBuf,
    index: HashMap<u64, Place>,
    sealed: VecDeque<u32>,
    /// Sealed since the last sync.
    unsynced: Vec<File>,
    writer: BufWriter<File>,
    end: Place,
    segment_size: u32,
}

impl Log {
    const SEGMENTS: usize = 32;

    /// Takes at most half as much again as `live`.
    pub fn open(folder: &Path, live: u64) -> Result<Self> {
        let numbers = fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name().to_string_lossy().parse()?));
        let mut sealed = numbers.collect::<Result<Vec<u32>>>()?;
        sealed.sort_unstable();
        let mut index = HashMap::new();
        for segment in &sealed {
            scan(&folder.join(segment.to_string()), |offset, record| {
                note(&mut index, record, (*segment, offset));
                Ok(())
            })?;
        }
        let end = (sealed.last().map_or(0, |last| last + 1), 0);
        let writer = BufWriter::with_capacity(BUFFER, File::create(folder.join(end.0.to_string()))?);
        let segment_size = (live * 3 / 2 / (Self::SEGMENTS as u64 + 2)).try_into()?;
        Ok(Self {
            folder: folder.to_owned(),
            index,
            sealed: sealed.into(),
            unsynced: Vec::new(),
            writer,
            end,
            segment_size,
        })
    }

    fn path(&self, segment: u32) -> PathBuf {
        self.folder.join(segment.to_string())
    }

    fn append(&mut self, record: &[u8]) -> Result<()> {
        let length = u32::try_from(record.len())?;
        if self.end.1 + length > self.segment_size {
            let next = BufWriter::with_capacity(BUFFER, File::create(self.path(self.end.0 + 1))?);
            self.unsynced.push(std::mem::replace(&mut self.writer, next).into_inner()?);
            self.sealed.push_back(self.end.0);
            self.end = (self.end.0 + 1, 0);
        }
        self.writer.write_all(record)?;
        note(&mut self.index, record, self.end);
        self.end.1 += length;
        Ok(())
    }

    /// Copies the oldest segment's live records forward, so that it keeps all that the engines keep.
    fn reclaim(&mut self) -> Result<()> {
        while let Some(oldest) = self.sealed.front().copied().filter(|_| self.sealed.len() > Self::SEGMENTS) {
            scan(&self.path(oldest), |offset, record| match self.index.get(&hash(&record[8..HEAD])) {
                Some(place) if *place == (oldest, offset) => self.append(record),
                _ => Ok(()),
            })?;
            // The copies reach the device before their originals go.
            self.sync()?;
            fs::remove_file(self.path(oldest))?;
            self.sealed.pop_front();
        }
        Ok(())
    }
}

impl Engine for Log {
    fn put(&mut self, key: &Key, value: &[u8]) -> Result<()> {
        let mut record = [&[0; 4], &u32::try_from(value.len())?.to_le_bytes()[..], key, value].concat();
        let sum = checksum(&record);
        record[..4].copy_from_slice(&sum);
        self.append(&record)?;
        self.reclaim()
    }

    fn remove(&mut self, key: &Key) -> Result<()> {
        self.put(key, &[])
    }

    fn get(&mut self, key: &Key) -> Result<Option<Vec<u8>>> {
        let Some((segment, offset)) = self.index.get(&hash(key)).copied() else { return Ok(None) };
        self.writer.flush()?;
        let (file, mut record) = (File::open(self.path(segment))?, vec![0; HEAD]);
        file.read_exact_at(&mut record, offset.into())?;
        record.resize(HEAD + value_length(&record), 0);
        file.read_exact_at(&mut record, offset.into())?;
        Ok((record[..4] == checksum(&record) && record[8..HEAD] == *key).then(|| record.split_off(HEAD)))
    }

    fn sync(&mut self) -> Result<()> {
        self.writer.flush()?;
        self.unsynced.drain(..).try_for_each(|file| file.sync_data())?;
        Ok(self.writer.get_ref().sync_data()?)
    }
}

fn note(index: &mut HashMap<u64, Place>, record: &[u8], place: Place) {
    let key = hash(&record[8..HEAD]);
    if record.len() == HEAD {
        index.remove(&key);
    } else {
        index.insert(key, place);
    }
}

/// Visits a segment's records, up to the first that is damaged.
fn scan(path: &Path, mut visit: impl FnMut(u32, &[u8]) -> Result<()>) -> Result<()> {
    let (mut reader, mut record, mut offset) = (BufReader::with_capacity(BUFFER, File::open(path)?), vec![0; HEAD], 0);
    while reader.read_exact(&mut record[..HEAD]).is_ok() {
        record.resize(HEAD + value_length(&record), 0);
        if reader.read_exact(&mut record[HEAD..]).is_err() || record[..4] != checksum(&record) {
            break;
        }
        visit(offset, &record)?;
        offset += u32::try_from(record.len())?;
    }
    Ok(())
}

fn value_length(record: &[u8]) -> usize {
    u32::from_le_bytes([record[4], record[5], record[6], record[7]]) as usize
}

fn checksum(record: &[u8]) -> [u8; 4] {
    (xxh3_64(&record[4..]) as u32).to_le_bytes()
}

fn hash(key: &[u8]) -> u64 {
    xxh3_64(key)
}
