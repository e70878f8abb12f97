//! The bytes of every peer message, as a whole frame.

use std::collections::BTreeMap;
use std::fmt::Debug;

use peerfill_e2e::released::{assert_kept, is_being_pinned, pinned};
use peerfill_node::peer::{CarriesRecords, FrameReader, Outgoing, PEER_PATH, PROTOCOL, Request, Response};
use peerfill_store::test_budget;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::samples;

const CALL_ID: u64 = 3;
const HEAD_BYTES: usize = 16;

async fn frame_of(message: impl Serialize + CarriesRecords) -> Vec<u8> {
    Outgoing::new(CALL_ID, message).unwrap().into_bytes().await.unwrap()
}

async fn message_in<M: DeserializeOwned + CarriesRecords>(frame: &[u8]) -> Option<M> {
    let budget = test_budget(1 << 20);
    FrameReader::new(frame, 64, budget).read().await.ok()?.1
}

/// What a release reads of a frame: it ignores the end of a message that is longer than its own.
fn as_read_by_the_writer_of(released: &[u8], frame: &[u8]) -> Vec<u8> {
    let end = |frame: &[u8]| HEAD_BYTES + u32::from_le_bytes(frame[8..12].try_into().unwrap()) as usize;
    let known = end(released).min(end(frame));
    [&frame[..8], &released[8..12], &frame[12..known], &frame[end(frame)..]].concat()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

async fn assert_bytes_are_kept<M>(file: &str, samples: Vec<(&str, M)>)
where
    M: Serialize + DeserializeOwned + CarriesRecords + Debug,
{
    let mut frames = BTreeMap::new();
    for (name, message) in samples {
        assert!(frames.insert(name, frame_of(message).await).is_none(), "two samples are named {name}");
    }
    let lines = frames.iter().map(|(name, frame)| format!("{name}: {}", hex(frame))).collect();
    for line in pinned(file, &lines) {
        let (name, digits) = line.split_once(": ").unwrap();
        let released: Vec<_> =
            (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect();
        let today = frames.get(name).unwrap_or_else(|| panic!("the sample {name:?} is gone"));
        assert_eq!(hex(&as_read_by_the_writer_of(&released, today)), digits, "a released node would misread {name:?}");

        let read = message_in::<M>(&released).await.unwrap_or_else(|| panic!("a released node's {name:?} is refused"));
        let written_again = as_read_by_the_writer_of(&released, &frame_of(read).await);
        assert_eq!(hex(&written_again), digits, "a released node's {name:?} is misread");
    }
}

/// For `make pin`, which must leave no message out.
fn assert_each_variant_has_a_sample<E: DeserializeOwned + Debug>(sampled: impl Iterator<Item = E>) {
    let first_word = |sample: E| format!("{sample:?}").split(['(', ' ']).next().unwrap().to_owned();
    let sampled: Vec<_> = sampled.map(first_word).collect();
    // Serde lists the variants when it refuses another.
    let refusal = serde_json::from_str::<E>("\"?\"").unwrap_err().to_string();
    let missing: Vec<_> =
        refusal.split('`').skip(3).step_by(2).filter(|name| !sampled.iter().any(|it| it == name)).collect();
    assert!(missing.is_empty(), "add a sample of each of {missing:?} to samples.rs");
}

#[tokio::test]
async fn every_request_keeps_its_bytes() {
    if is_being_pinned() {
        assert_each_variant_has_a_sample::<Request>(samples::envelopes().into_iter().map(|(_, it)| it.request));
    }
    assert_bytes_are_kept("peer-requests.txt", samples::envelopes()).await;
}

#[tokio::test]
async fn every_answer_keeps_its_bytes() {
    if is_being_pinned() {
        assert_each_variant_has_a_sample::<Response>(samples::answers().into_iter().map(|(_, it)| it.response));
    }
    assert_bytes_are_kept("peer-answers.txt", samples::answers()).await;
}

#[test]
fn a_connection_is_opened_as_before() {
    use peerfill_crds::{MEMBERSHIP_PATH, STATUS_PATH};
    use peerfill_node::peer::{CLUSTER_HEADER, NAME_HEADER};
    let facts = [
        format!("frames follow GET {PEER_PATH} with Upgrade: {PROTOCOL}"),
        format!("the headers {NAME_HEADER} and {CLUSTER_HEADER} name the node that is called"),
        format!("the operator calls {MEMBERSHIP_PATH} and {STATUS_PATH}"),
    ];
    assert_kept("peer-port.txt", facts);
}
