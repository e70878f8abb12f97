//! Memory for a value on its way in. It is charged for the bytes that have arrived, and not for those that were announced.

use crate::budget::{Budget, Purpose, READ_BUFFER_BYTES};
use crate::failure::Failure;
use crate::head::RecordHead;
use crate::ledger::Reservation;
use crate::record::Record;

/// The most that a charge runs ahead of the bytes, so that not every read needs a reservation.
const AHEAD_BYTES: usize = 256 << 10;
/// A buffer grows by this factor. Its pages become resident only as they are written.
const GROWTH: usize = 8;

/// How long a value will be.
#[derive(Clone, Copy)]
pub enum Length {
    Exactly(usize),
    AtMost(usize),
}

impl Length {
    fn most(self) -> usize {
        let (Self::Exactly(bytes) | Self::AtMost(bytes)) = self;
        bytes
    }
}

/// A reservation that grows with a value.
///
/// It grows only while the whole rest of the value would fit. So one value can always finish, and values that arrive
/// together do not each hold a part and wait for the others.
pub struct Charge {
    budget: Budget,
    length: Length,
    purpose: Purpose,
    /// How many of the value's bytes are paid for. Its connection pays for a small one.
    covered: usize,
    memory: Option<Reservation>,
}

/// With what the connection's own buffers grow by.
fn cost_of(bytes: usize) -> usize {
    if Record::fits_inline(bytes) { 0 } else { bytes.saturating_add(bytes.min(READ_BUFFER_BYTES)) }
}

impl Charge {
    pub fn new(budget: &Budget, length: Length, purpose: Purpose) -> Self {
        // On the smallest nodes the largest value is about all of the apps' share, which shifts while the value arrives.
        let is_huge = matches!(length, Length::Exactly(bytes) if bytes > budget.ledger().capacity() / 2);
        let purpose = if is_huge { Purpose::PeersValue } else { purpose };
        Self { budget: budget.clone(), length, purpose, covered: Record::INLINE_VALUE_BYTES, memory: None }
    }

    /// Fails if the value could never be held, so that its sender need not send it.
    pub(crate) fn check_possible(&self) -> Result<(), Failure> {
        match self.length {
            Length::Exactly(bytes) if !Record::fits_inline(bytes) => {
                self.budget.check_possible(cost_of(bytes), self.purpose)
            }
            _ => Ok(()),
        }
    }

    /// Waits for room for the value's first `bytes`.
    pub async fn cover(&mut self, bytes: usize) -> Result<(), Failure> {
        self.cover_with(bytes, 0).await
    }

    /// `copied` of them are held twice for a moment.
    async fn cover_with(&mut self, bytes: usize, copied: usize) -> Result<(), Failure> {
        let most = self.length.most().max(bytes);
        if most.min(bytes.max(2 * copied)) <= self.covered {
            return Ok(());
        }
        let covered = most.min((bytes + bytes.min(AHEAD_BYTES)).max(2 * copied));
        let paid = cost_of(self.covered);
        let rest = cost_of(if matches!(self.length, Length::Exactly(_)) { most } else { covered }) - paid;
        let more = self.budget.reserve_part(cost_of(covered) - paid, rest, self.purpose).await?;
        match &mut self.memory {
            Some(memory) => memory.absorb(more),
            None => self.memory = Some(more),
        }
        self.covered = covered;
        Ok(())
    }

    /// Waits for room for `needed` bytes in a buffer of this capacity, and returns the capacity to give it.
    pub(crate) async fn cover_buffer(&mut self, capacity: usize, needed: usize) -> Result<usize, Failure> {
        if needed <= capacity {
            return self.cover(needed).await.map(|()| capacity);
        }
        // The allocator may copy the buffer. The steps are counted back from the end, so the last copy is a small one.
        self.cover_with(needed, capacity).await?;
        let steps = std::iter::successors(Some(self.length.most()), |step| Some(step / GROWTH));
        let enough = steps.take_while(|step| *step >= needed.max(Record::INLINE_VALUE_BYTES)).last();
        Ok(enough.unwrap_or(self.length.most().max(needed)))
    }

    /// This many more bytes have been written.
    pub(crate) fn touch(&mut self, bytes: usize) {
        self.memory.iter_mut().for_each(|memory| memory.touch(bytes));
    }

    /// Ends the charge.
    pub(crate) fn take(&mut self) -> Option<Reservation> {
        self.memory.take()
    }
}

pub struct ValueBuffer {
    bytes: Vec<u8>,
    charge: Charge,
}

impl ValueBuffer {
    /// It takes no memory yet, and fails only if the value could never be held.
    pub fn new(budget: &Budget, length: Length, purpose: Purpose) -> Result<Self, Failure> {
        let charge = Charge::new(budget, length, purpose);
        charge.check_possible().map(|()| Self { bytes: Vec::new(), charge })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub async fn append(&mut self, chunk: &[u8]) -> Result<(), Failure> {
        let capacity = self.charge.cover_buffer(self.bytes.capacity(), self.bytes.len() + chunk.len()).await?;
        self.bytes.reserve_exact(capacity - self.bytes.len());
        self.bytes.extend_from_slice(chunk);
        self.charge.touch(chunk.len());
        Ok(())
    }

    pub fn finish(mut self, head: RecordHead) -> Record {
        Record::reserved_or_inline(head, self.bytes, self.charge.take())
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    const MIB: usize = 1 << 20;

    #[tokio::test]
    async fn a_large_value_is_counted_until_its_last_reader_lets_go() {
        let budget = crate::test_budget(MIB);
        let mut buffer = ValueBuffer::new(&budget, Length::AtMost(MIB), Purpose::Value).unwrap();
        for _ in 0..100 {
            buffer.append(&[7; 1000]).await.unwrap();
        }
        let record = buffer.finish(RecordHead::new(b"key"));
        let reader = record.clone();
        drop(record);
        assert_eq!(reader.value(), [7; 100_000]);
        assert!((100_000..104_000).contains(&budget.ledger().held()), "{}", budget.ledger().held());
        drop(reader);
        assert_eq!(budget.ledger().held(), 0);
    }

    #[tokio::test]
    async fn a_value_is_charged_for_what_has_arrived() {
        let budget = crate::test_budget(64 * MIB);
        let mut buffer = ValueBuffer::new(&budget, Length::Exactly(16 * MIB), Purpose::Value).unwrap();
        assert_eq!(budget.ledger().held(), 0);
        for arrived in (8000..16 * MIB).step_by(8000) {
            buffer.append(&[7; 8000]).await.unwrap();
            let most = (4 * arrived).min(2 * arrived + AHEAD_BYTES + READ_BUFFER_BYTES);
            assert!((arrived..=most).contains(&budget.ledger().held()), "{arrived}: {}", budget.ledger().held());
        }
    }

    #[tokio::test(start_paused = true)]
    async fn values_that_do_not_fit_together_all_finish_in_turn() {
        let budget = crate::test_budget(10 * MIB);
        let receive = async |_| {
            let mut buffer = ValueBuffer::new(&budget, Length::Exactly(2 * MIB), Purpose::Value)?;
            for _ in 0..64 {
                buffer.append(&[7; 32 << 10]).await?;
                tokio::task::yield_now().await;
            }
            Ok::<_, Failure>(())
        };
        assert_eq!(join_all((0..12).map(receive)).await, vec![Ok(()); 12]);
    }
}
