#![no_main]

#[path = "../../sidecar/tests/parsers/properties/record.rs"]
mod property;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    property::check(bytes);
});
