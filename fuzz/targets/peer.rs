#![no_main]

#[path = "../../sidecar/tests/parsers/properties/peer.rs"]
mod property;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    property::check(bytes);
});
