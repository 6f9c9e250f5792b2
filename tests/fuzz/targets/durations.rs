//! A duration or size that parses is spelled so that it parses the same.

#![no_main]

use std::time::Duration;

use larder_fuzz::check_refusal;
use larder_fuzz::units::{format_duration, format_size, parse_duration, parse_size};

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    let parsed = parse_duration(text);
    if !text.contains(&b'M') {
        assert_eq!(parse_duration(&text.to_ascii_lowercase()).as_ref().ok(), parsed.as_ref().ok());
    }
    parsed.map_or_else(|error| check_refusal(&error), check_duration);
    parse_size(&String::from_utf8_lossy(text)).map_or_else(|error| check_refusal(&error), check_size);
    if let Some(&bytes) = text.first_chunk() {
        check_duration(Duration::from_nanos(u64::from_le_bytes(bytes)));
        check_size(u64::from_le_bytes(bytes));
    }
});

fn check_duration(duration: Duration) {
    assert_eq!(parse_duration(format_duration(duration).as_bytes()), Ok(duration));
}

fn check_size(size: u64) {
    assert_eq!(parse_size(&format_size(size)), Ok(size));
}
