use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::buffer::{Cut, Reader, StreamBuffer};
use super::filler::{Filler, PATIENCE};
use crate::head::RecordHead;
use crate::incoming::Room;
use crate::record::Record;

const CHUNK: usize = 50_000;

fn value(length: usize) -> Vec<u8> {
    (0..length).map(|index| (index % 251) as u8).collect()
}

async fn fill(stream_buffer: &Arc<StreamBuffer>, value: &[u8], length: Option<u64>, limit: usize) -> Option<Record> {
    let mut filler = Filler::new(stream_buffer.clone(), length, Room::in_memory(limit, "")).await.unwrap();
    for chunk in value.chunks(CHUNK) {
        filler.make_room(filler.filled() as usize + chunk.len()).await.unwrap();
        filler.append(chunk).await;
        tokio::task::yield_now().await;
    }
    let record = filler.finish(RecordHead::new(b"k")).await;
    stream_buffer.end(Ok(()));
    record
}

async fn read(reader: Reader, pause: Duration) -> Result<Vec<u8>, Cut> {
    let mut bytes = Vec::new();
    while let Some(piece) = reader.read_at(bytes.len() as u64, 70_000).await? {
        bytes.extend(piece.value());
        tokio::time::sleep(pause).await;
    }
    Ok(bytes)
}

#[tokio::test(start_paused = true)]
async fn every_size_reaches_its_readers_and_is_kept_only_within_the_limit() {
    for (size, is_announced) in [0, 1, 4097, 600_000, 600_001, 3_000_000].map(|n| [(n, true), (n, false)]).concat() {
        let budget = crate::test_budget(8 << 20);
        let value = value(size);
        let stream_buffer = StreamBuffer::new(budget.clone());
        let [one, other] = [1, 2].map(|millis| read(stream_buffer.reader().unwrap(), Duration::from_millis(millis)));
        let (record, one, other) =
            tokio::join!(fill(&stream_buffer, &value, is_announced.then_some(size as u64), 600_000), one, other);
        assert!(one.unwrap() == value && other.unwrap() == value, "{size}");
        assert_eq!(record.as_ref().map(|record| record.value() == value), (size <= 600_000).then_some(true));
        drop((stream_buffer, record));
        assert_eq!(budget.ledger().held(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stalled_reader_costs_the_others_its_allowance_once_and_is_dropped() {
    let stream_buffer = StreamBuffer::new(crate::test_budget(8 << 20));
    let value = value(5_000_000);
    let began = Instant::now();
    let stalled = stream_buffer.reader().unwrap();
    let quick = read(stream_buffer.reader().unwrap(), Duration::ZERO);
    assert!(tokio::join!(fill(&stream_buffer, &value, None, 0), quick).1.unwrap() == value);
    assert!(began.elapsed() < 2 * PATIENCE, "{:?}", began.elapsed());
    assert_eq!(read(stalled, Duration::ZERO).await, Err(Cut::Lagged));
    assert!(stream_buffer.reader().is_none());
}

#[tokio::test(start_paused = true)]
async fn a_slow_reader_alone_sets_the_pace() {
    let stream_buffer = StreamBuffer::new(crate::test_budget(8 << 20));
    let value = value(2_000_000);
    let slow = read(stream_buffer.reader().unwrap(), Duration::from_secs(5));
    assert!(tokio::join!(fill(&stream_buffer, &value, None, 0), slow).1.unwrap() == value);
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_skips_ahead_gives_way_to_one_that_reads_it_all() {
    let stream_buffer = StreamBuffer::new(crate::test_budget(8 << 20));
    let value = value(2_000_000);
    let slow = read(stream_buffer.reader().unwrap(), Duration::from_secs(1));
    let skipping = stream_buffer.reader().unwrap();
    let (_, slow, skipped) = tokio::join!(fill(&stream_buffer, &value, None, 0), slow, skipping.read_at(1_999_990, 10));
    assert!(slow.unwrap() == value && skipped.err() == Some(Cut::Lagged));
}

#[tokio::test(start_paused = true)]
async fn the_last_byte_waits_for_the_end() {
    let stream_buffer = StreamBuffer::new(crate::test_budget(1 << 20));
    let reader = stream_buffer.reader().unwrap();
    let mut filler = Filler::new(stream_buffer.clone(), Some(3), Room::in_memory(9, "")).await.unwrap();
    filler.make_room(3).await.unwrap();
    filler.append(b"abc").await;
    filler.finish(RecordHead::new(b"k")).await.unwrap();
    assert_eq!(reader.read_at(0, 9).await.unwrap().unwrap().value(), b"ab");
    assert!(timeout(Duration::from_secs(9), reader.read_at(2, 9)).await.is_err());
    stream_buffer.end(Ok(()));
    assert_eq!(reader.read_at(2, 9).await.unwrap().unwrap().value(), b"c");
}

#[tokio::test]
async fn an_announced_length_takes_no_memory() {
    let budget = crate::test_budget(8 << 20);
    let _filler = Filler::new(StreamBuffer::new(budget.clone()), Some(1 << 20), Room::in_memory(2 << 20, "")).await;
    assert_eq!(budget.ledger().held(), 0);
}
