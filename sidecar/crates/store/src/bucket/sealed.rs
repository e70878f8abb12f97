//! The checksum and format number around each of the bucket's documents.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::xxh3_64;

pub(super) const FORMAT: u8 = 1;

/// `format (1), bytes, XXH3 of both (8)`
pub(super) fn seal(fill: impl FnOnce(Vec<u8>) -> Vec<u8>) -> Vec<u8> {
    let mut bytes = fill(vec![FORMAT]);
    bytes.extend_from_slice(&xxh3_64(&bytes).to_le_bytes());
    bytes
}

/// `None` if it is damaged.
pub(super) fn unseal(sealed: &[u8]) -> Result<Option<&[u8]>, String> {
    let sound = sealed.split_last_chunk().filter(|(bytes, sum)| xxh3_64(bytes).to_le_bytes() == **sum);
    match sound.and_then(|(bytes, _)| bytes.split_first()) {
        Some((&FORMAT, bytes)) => Ok(Some(bytes)),
        Some((format, _)) => Err(format!(
            "it has format {format}, but this release reads format {FORMAT}; run a newer release, or use another prefix"
        )),
        None => Ok(None),
    }
}

pub(super) fn is_sealed(bytes: &[u8]) -> bool {
    matches!(unseal(bytes), Ok(Some(_)))
}

pub(super) fn encode(document: &impl Serialize) -> Bytes {
    // Nothing in these documents can fail to be encoded.
    seal(|bytes| postcard::to_extend(document, bytes).unwrap_or_default()).into()
}

pub(super) fn decode<T: DeserializeOwned>(sealed: &[u8]) -> Result<Option<T>, String> {
    Ok(unseal(sealed)?.and_then(|bytes| postcard::from_bytes(bytes).ok()))
}
