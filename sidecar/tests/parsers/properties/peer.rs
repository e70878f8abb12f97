use peerfill_node::peer::{Answer, CarriesRecords, Envelope, FrameReader, Outgoing};
use peerfill_store::{Budget, test_budget};
use serde::Serialize;
use serde::de::DeserializeOwned;

thread_local! {
    static RUNTIME: tokio::runtime::Runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    static BUDGET: Budget = test_budget(1 << 20);
}

/// A frame is refused, or holds a message that is written and read again unchanged. It keeps no memory either way.
pub(crate) fn check(bytes: &[u8]) -> bool {
    let budget = BUDGET.with(Budget::clone);
    let held = budget.ledger().held();
    let both = async { check_as::<Envelope>(bytes, &budget).await | check_as::<Answer>(bytes, &budget).await };
    let is_accepted = RUNTIME.with(|runtime| runtime.block_on(both));
    assert_eq!(budget.ledger().held(), held);
    is_accepted
}

async fn check_as<M: Serialize + DeserializeOwned + CarriesRecords>(bytes: &[u8], budget: &Budget) -> bool {
    let read = async |bytes: &[u8]| FrameReader::new(bytes, 64, budget.clone()).read::<M>().await.ok()?.1;
    let Some(mut message) = read(bytes).await else { return false };
    // A record that found no room is written as one with no head, which no reader takes.
    let is_whole = message.records().iter().all(|record| !record.is_missing());
    let written = write(message).await;
    if is_whole {
        assert_eq!(write(read(&written).await.expect("what was written can be read")).await, written);
    }
    true
}

pub(crate) async fn write(message: impl Serialize + CarriesRecords) -> Vec<u8> {
    Outgoing::new(1, message).unwrap().into_bytes().await.unwrap()
}
