//! Text files, however an editor saved them.

use std::path::Path;

use super::error::position;
use super::{ConfigError, Result};

/// UTF-8, or UTF-16 with a byte-order mark. The result has `\n` line ends and no mark.
pub(super) fn decode(bytes: &[u8], file: &Path) -> Result<String> {
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    match text.split_once(|c| c == '\0' || (is_malformed && c == char::REPLACEMENT_CHARACTER)) {
        Some((before, _)) => {
            Err(ConfigError::at(position(file, before.as_bytes()), "this is not UTF-8 text; save the file as UTF-8"))
        }
        None => Ok(text),
    }
}
