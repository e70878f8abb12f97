#![no_main]

#[path = "../../sidecar/tests/parsers/properties/units.rs"]
mod property;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    property::check(bytes);
});
