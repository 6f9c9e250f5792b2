//! Text files, however an editor saved them.

use std::path::Path;

use super::error::position;
use super::{ConfigError, Result};

/// The text with `\n` line ends and no byte-order mark.
pub(super) fn decode(bytes: &[u8], file: &Path) -> Result<String> {
    // Without a mark, UTF-16 shows in the zero half of an ASCII first character.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => from_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => from_utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| bytes[..error.valid_up_to()].to_vec()),
    };
    let unreadable = |before: &[u8]| {
        ConfigError::at(position(file, before), "this is neither UTF-8 nor UTF-16 text; save the file as UTF-8")
    };
    let text = text.map_err(|before| unreadable(&before))?;
    if let Some((before, _)) = text.split_once('\0') {
        return Err(unreadable(before.as_bytes()));
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

/// The error holds what came before the first bad unit.
fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Vec<u8>> {
    let (pairs, odd_byte) = bytes.as_chunks::<2>();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match character {
            Ok(character) => text.push(character),
            Err(_) => return Err(text.into_bytes()),
        }
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(text.into_bytes()) }
}
