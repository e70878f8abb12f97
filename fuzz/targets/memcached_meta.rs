#![no_main]

#[path = "../../sidecar/tests/parsers/properties/memcached.rs"]
mod property;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    property::check(&[b"m", bytes].concat());
});
