use super::UnitError;
use super::decimal::{COMMA, Digits, has_comma_in_number};

/// Of the units that divide a size, the first is the one that spells it.
const UNITS: [(&str, u64); 18] = [
    ("gb", 1 << 30),
    ("g", 1_000_000_000),
    ("mb", 1 << 20),
    ("m", 1_000_000),
    ("kb", 1 << 10),
    ("k", 1_000),
    ("", 1),
    ("b", 1),
    ("kib", 1 << 10),
    ("mib", 1 << 20),
    ("gib", 1 << 30),
    ("tib", 1 << 40),
    ("ki", 1 << 10),
    ("mi", 1 << 20),
    ("gi", 1 << 30),
    ("ti", 1 << 40),
    ("tb", 1 << 40),
    ("t", 1_000_000_000_000),
];

/// Parses a number of bytes as redis.conf does (`1k` is 1000, `1kb` is 1024), and also `1.5 GiB` and `64Mi`.
pub fn parse_size(text: &str) -> Result<u64, UnitError> {
    let text = text.as_bytes();
    if has_comma_in_number(text) {
        return Err(UnitError::new(text, COMMA));
    }
    let malformed =
        || UnitError::new(text, "is not a size; write bytes, or a number and a unit, as in 512kb, 64mb or 1gb");
    let (amount, name) = Digits::split(text).ok_or_else(malformed)?;
    let name = name.trim_ascii_start();
    let &(_, unit) = UNITS.iter().find(|(unit, _)| name.eq_ignore_ascii_case(unit.as_bytes())).ok_or_else(malformed)?;
    let bytes = amount.times(unit).and_then(|bytes| u64::try_from(bytes).ok());
    bytes.ok_or_else(|| UnitError::new(text, "is too large; a size must be under 2^64 bytes"))
}

/// Spells a size exactly, as [`parse_size`] reads it: `64mb`, `5k`, `1234`.
pub fn format_size(bytes: u64) -> String {
    match UNITS.iter().find(|&&(_, unit)| bytes >= unit && bytes.is_multiple_of(unit)) {
        Some((name, unit)) => format!("{}{name}", bytes / unit),
        None => "0".to_owned(),
    }
}
