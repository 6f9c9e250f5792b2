//! Errors of one line that say where the mistake is and what was probably meant.

use std::fmt;
use std::path::Path;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl ConfigError {
    pub(super) fn new(message: impl fmt::Display) -> Self {
        let mut line = String::new();
        for character in message.to_string().chars() {
            if character.is_control() {
                line.extend(character.escape_default());
            } else {
                line.push(character);
            }
        }
        Self(line)
    }

    pub(super) fn at(place: impl fmt::Display, problem: impl fmt::Display) -> Self {
        Self::new(format_args!("{place}: {problem}"))
    }
}

/// `file:line` of the byte that follows `before`.
pub(super) fn position(file: &Path, before: &[u8]) -> String {
    format!("{}:{}", file.display(), memchr::memchr_iter(b'\n', before).count() + 1)
}

/// The valid name that was probably meant: one that is a slip or two away, or else a few words longer or shorter.
pub(super) fn nearest<'a>(name: &str, valid: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let plain = |name: &str| name.to_lowercase().replace('_', "-");
    let holds = |long: &str, short: &str| format!("-{long}-").contains(&format!("-{short}-"));
    let name = plain(name);
    let near = valid.into_iter().filter_map(|candidate| {
        let other = plain(candidate);
        let distance = strsim::damerau_levenshtein(&name, &other);
        let is_slip = distance <= if name.len() < 6 { 1 } else { 2 };
        (is_slip || holds(&name, &other) || holds(&other, &name)).then_some((distance, candidate))
    });
    near.min_by_key(|(distance, _)| *distance).map(|(_, candidate)| candidate)
}

/// What an error may repeat of a user's value: a URL or key given to the wrong setting can hold a secret.
pub(super) fn quoted(value: &str) -> String {
    if ["@", "://", "password=", "-----BEGIN"].iter().any(|sign| value.contains(sign)) {
        "the value".to_owned()
    } else {
        format!("`{value}`")
    }
}
