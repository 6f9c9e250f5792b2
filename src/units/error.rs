use std::fmt::Display;

/// Enough to recognise any sensible input, and little enough for a one-line reply.
const QUOTED_BYTES: usize = 48;

/// Why a text was refused, as a clause for the caller to prefix with the argument's name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct UnitError(String);

impl UnitError {
    #[cold]
    pub(super) fn new(text: &[u8], cause: impl Display) -> Self {
        Self(format!("'{}' {cause}", excerpt(text)))
    }
}

/// The start of `text` in printable ASCII, so that it cannot break a reply or a log line.
pub(super) fn excerpt(text: &[u8]) -> String {
    match text.split_at_checked(QUOTED_BYTES) {
        Some((start, [_, ..])) => format!("{}...", start.escape_ascii()),
        _ => text.escape_ascii().to_string(),
    }
}
