//! The work that every engine is given.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::ValueEnum;
use rand::rngs::SmallRng;
use rand::{Rng, RngCore, SeedableRng};
use xxhash_rust::xxh3::xxh3_128;

use crate::Engine;

pub type Key = [u8; 16];

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Trial {
    LargeTiny,
    Large,
    SmallTiny,
    Million,
    Reopen,
}

impl Trial {
    /// The trials of a series share a folder.
    pub const SERIES: [&[Self]; 4] =
        [&[Self::LargeTiny], &[Self::Large], &[Self::SmallTiny], &[Self::Million, Self::Reopen]];

    pub fn value_size(self) -> usize {
        if matches!(self, Self::LargeTiny | Self::Large) { 10 << 10 } else { 100 }
    }

    fn live_entries(self) -> u64 {
        match self {
            Self::LargeTiny => 600,
            Self::Large => 19_600,
            Self::SmallTiny => 50_000,
            Self::Million | Self::Reopen => 1_000_000,
        }
    }

    pub fn live_bytes(self) -> u64 {
        self.live_entries() * (size_of::<Key>() + self.value_size()) as u64
    }

    pub fn writes(self) -> u64 {
        match self {
            Self::LargeTiny => 20_000,
            Self::Large => 80_000,
            Self::SmallTiny => 600_000,
            Self::Million => 1_000_000,
            Self::Reopen => 0,
        }
    }

    /// Reports its seconds on stderr, and waits to be killed with the engine still open.
    pub fn run(self, open: impl FnOnce() -> Result<Box<dyn Engine>>) -> Result<()> {
        let started = Instant::now();
        let mut engine = open()?;
        let newest = if self == Self::Reopen { self.live_entries() - 1 } else { self.write(&mut *engine)? };
        for number in [newest + 1 - self.live_entries(), newest] {
            let value = engine.get(&key(number))?;
            ensure!(value.is_some_and(|value| value.len() == self.value_size()), "entry {number} is lost");
        }
        eprintln!("{}", started.elapsed().as_secs_f64());
        loop {
            std::thread::park();
        }
    }

    /// Once it is full, one write in four replaces a live entry, and the others evict the oldest.
    fn write(self, engine: &mut dyn Engine) -> Result<u64> {
        let (mut random, mut value) = (SmallRng::seed_from_u64(1), vec![0; self.value_size()]);
        let (live, mut next, mut synced) = (self.live_entries(), 0, Instant::now());
        random.fill_bytes(&mut value);
        for write in 0..self.writes() {
            if next >= live && write % 4 == 0 {
                engine.put(&key(random.random_range(next - live..next)), &value)?;
            } else {
                if next >= live {
                    engine.remove(&key(next - live))?;
                }
                engine.put(&key(next), &value)?;
                next += 1;
            }
            if synced.elapsed() >= Duration::from_secs(1) {
                engine.sync()?;
                synced = Instant::now();
            }
        }
        engine.sync()?;
        Ok(next - 1)
    }
}

/// Scattered, as a cache's keys are.
fn key(number: u64) -> Key {
    xxh3_128(&number.to_le_bytes()).to_le_bytes()
}
