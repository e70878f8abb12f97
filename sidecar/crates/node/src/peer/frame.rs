//! Messages on a connection. Integers are little-endian.
//!
//! ```text
//! frame  = call id (8), message length (4), record count (4), message, record...
//! record = head length (4), value length (8), head, value
//! ```

use std::io;

use peerfill_store::{Budget, Length, Purpose, Record, RecordHead, ValueBuffer};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::sync::mpsc;

use super::message::CarriesRecords;

/// Room for a membership document and a little more.
const MAX_MESSAGE_BYTES: usize = peerfill_crds::document::MAX_BYTES + (256 << 10);
pub(crate) const MAX_RECORDS: usize = 1024;
const MAX_QUEUED_FRAMES: usize = 64;

fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("a peer sent a frame with a malformed {what}"))
}

pub struct Outgoing {
    bytes: Vec<u8>,
    records: Vec<Record>,
}

impl Outgoing {
    pub fn new(id: u64, mut message: impl Serialize + CarriesRecords) -> io::Result<Self> {
        // Were a streamed value ever to get here, it must arrive as missing, and not as empty.
        let sendable = |record: &mut Record| Some(std::mem::take(record)).filter(|record| record.streamed().is_none());
        let records: Vec<_> =
            message.records().into_iter().map(|record| sendable(record).unwrap_or_default()).collect();
        let mut bytes = Vec::with_capacity(160);
        bytes.extend_from_slice(&id.to_le_bytes());
        bytes.extend_from_slice(&[0; 4]);
        bytes.extend_from_slice(&(records.len() as u32).to_le_bytes());
        let mut bytes = postcard::to_extend(&message, bytes).map_err(io::Error::other)?;
        let length = (bytes.len() - 16) as u32;
        bytes[8..12].copy_from_slice(&length.to_le_bytes());
        Ok(Self { bytes, records })
    }

    /// What a [`FrameWriter`] puts on a connection for it, for the tests and the simulation.
    pub async fn into_bytes(self) -> io::Result<Vec<u8>> {
        let (frames, writer) = FrameWriter::new();
        let mut bytes = Vec::new();
        frames.send(self).await.map_err(|_| io::ErrorKind::BrokenPipe)?;
        drop(frames);
        writer.run(&mut bytes, 64).await.map(|()| bytes)
    }
}

pub struct FrameWriter(mpsc::Receiver<Outgoing>);

impl FrameWriter {
    pub fn new() -> (mpsc::Sender<Outgoing>, Self) {
        let (sender, receiver) = mpsc::channel(MAX_QUEUED_FRAMES);
        (sender, Self(receiver))
    }

    /// Writes until every sender is gone. Frames that are queued together share a system call.
    pub async fn run(mut self, stream: impl AsyncWrite + Unpin, buffer_bytes: usize) -> io::Result<()> {
        let mut stream = BufWriter::with_capacity(buffer_bytes, stream);
        while let Some(frame) = self.0.recv().await {
            stream.write_all(&frame.bytes).await?;
            for record in &frame.records {
                stream.write_u32_le(record.head().len() as u32).await?;
                stream.write_u64_le(record.value().len() as u64).await?;
                stream.write_all(record.head()).await?;
                stream.write_all(record.value()).await?;
            }
            if self.0.is_empty() {
                stream.flush().await?;
            }
        }
        Ok(())
    }
}

pub struct FrameReader<R> {
    stream: BufReader<R>,
    budget: Budget,
}

impl<R: AsyncRead + Unpin> FrameReader<R> {
    pub fn new(stream: R, buffer_bytes: usize, budget: Budget) -> Self {
        Self { stream: BufReader::with_capacity(buffer_bytes, stream), budget }
    }

    /// The next call id, and its message unless that is of a newer release.
    pub async fn read<M: DeserializeOwned + CarriesRecords>(&mut self) -> io::Result<(u64, Option<M>)> {
        let id = self.stream.read_u64_le().await?;
        let length = self.stream.read_u32_le().await? as usize;
        let count = self.stream.read_u32_le().await? as usize;
        if length > MAX_MESSAGE_BYTES || count > MAX_RECORDS {
            return Err(malformed("length"));
        }
        let mut message: Option<M> = postcard::from_bytes(&self.read_bytes(length).await?).ok();
        let mut places = message.as_mut().map(M::records).unwrap_or_default().into_iter();
        for _ in 0..count {
            let record = self.read_record().await?;
            if let Some(place) = places.next() {
                *place = record;
            }
        }
        Ok((id, message))
    }

    async fn read_bytes(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.stream.read_exact(&mut bytes).await?;
        Ok(bytes)
    }

    /// A value that there is no room for is skipped, and leaves a missing record.
    async fn read_record(&mut self) -> io::Result<Record> {
        let head_length = self.stream.read_u32_le().await? as usize;
        let mut left = usize::try_from(self.stream.read_u64_le().await?).map_err(|_| malformed("value"))?;
        if head_length > RecordHead::MAX_BYTES {
            return Err(malformed("record"));
        }
        let head = RecordHead::from_wire(self.read_bytes(head_length).await?).ok_or_else(|| malformed("record"))?;
        if let Some(value) = self.stream.buffer().get(..left).filter(|value| Record::fits_inline(value.len())) {
            let record = Record::inline(head, value);
            self.stream.consume(left);
            return Ok(record);
        }
        let mut buffer = ValueBuffer::new(&self.budget, Length::Exactly(left), Purpose::PeersValue).ok();
        while left > 0 {
            let chunk = self.stream.fill_buf().await?;
            let chunk = &chunk[..chunk.len().min(left)];
            if chunk.is_empty() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            if let Some(value) = &mut buffer
                && value.append(chunk).await.is_err()
            {
                buffer = None;
            }
            let taken = chunk.len();
            self.stream.consume(taken);
            left -= taken;
        }
        Ok(buffer.map(|buffer| buffer.finish(head)).unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use peerfill_store::Field;
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::command::{Condition, KeyCommand};
    use crate::peer::{Answer, Envelope, KeyName, Request};
    use crate::ring::Stamp;

    async fn encoded_put(value: &[u8]) -> Vec<u8> {
        let mut head = RecordHead::new(b"k");
        head.add(Field::Tags, b"t").unwrap();
        let record = Record::inline(head, value);
        let command = KeyCommand::Put { record, ttl: Some(Duration::from_secs(5)), condition: Condition::default() };
        let request = Request::Run { key: KeyName { group: "g".into(), key: b"k".into() }, command, apply_by: Some(6) };
        let stamp = Stamp { epoch: 7, fingerprint: 9 };
        let envelope = Envelope::new("a", "b", stamp, request);
        Outgoing::new(3, envelope).unwrap().into_bytes().await.unwrap()
    }

    fn reader(bytes: &[u8]) -> FrameReader<&[u8]> {
        FrameReader::new(bytes, 64, peerfill_store::test_budget(100_000))
    }

    async fn next_record(reader: &mut FrameReader<&[u8]>) -> Record {
        reader.read::<Envelope>().await.unwrap().1.unwrap().records()[0].clone()
    }

    #[tokio::test]
    async fn a_newer_releases_field_at_the_end_of_a_message_is_ignored() {
        let mut bytes = encoded_put(b"v").await;
        bytes.insert(16 + usize::from(bytes[8]), 7);
        bytes[8] += 1;
        assert_eq!(next_record(&mut reader(&bytes)).await.value(), b"v");
    }

    #[tokio::test]
    async fn a_value_too_large_to_receive_is_skipped_and_the_next_frame_read() {
        let bytes = [encoded_put(&[1; 200_000]).await, encoded_put(&[2; 20_000]).await].concat();
        let mut reader = reader(&bytes);
        assert!(next_record(&mut reader).await.is_missing());
        assert_eq!(next_record(&mut reader).await.value(), [2; 20_000]);
    }

    #[tokio::test]
    async fn a_newer_releases_request_is_skipped_and_the_next_frame_read() {
        let mut bytes = [encoded_put(b"1").await, encoded_put(b"2").await].concat();
        bytes[24] = 99;
        let mut reader = reader(&bytes);
        assert!(matches!(reader.read::<Envelope>().await, Ok((3, None))));
        assert_eq!(next_record(&mut reader).await.value(), b"2");
    }

    #[tokio::test(start_paused = true)]
    async fn a_damaged_frame_is_an_error_or_a_message_and_a_cut_one_an_error() {
        let whole = encoded_put(b"value").await;
        let mut random = StdRng::seed_from_u64(1);
        for length in 0..whole.len() {
            assert!(reader(&whole[..length]).read::<Envelope>().await.is_err());
        }
        let mut refused = 0;
        for _ in 0..3000 {
            let mut bytes = whole.clone();
            (0..3).for_each(|_| bytes[random.random_range(0..whole.len())] = random.random());
            refused += usize::from(reader(&bytes).read::<Envelope>().await.is_err());
            refused += usize::from(reader(&bytes).read::<Answer>().await.is_err());
        }
        assert!((1..6000).contains(&refused));
    }
}
