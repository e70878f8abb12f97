#![no_main]

#[path = "../../sidecar/tests/parsers/properties/memcached.rs"]
mod property;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    property::check(&[&[0x80], bytes].concat());
});
