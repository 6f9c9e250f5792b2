//! A value as the user wrote it, and its readings as a number, a duration, a file and so on.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use jiff::tz::TimeZone;

use super::error::quoted;
use super::{ConfigError, Result, Secret, text};
use crate::units;

/// Keeps a wrong path, such as `/dev/zero`, from filling memory.
const MAX_FILE_SIZE: u64 = 16 << 20;

#[derive(Clone)]
pub(super) struct Given {
    pub text: String,
    /// `--flag`, `VARIABLE` or `file:line: key`.
    pub place: String,
    /// Where a relative path starts.
    pub folder: PathBuf,
}

impl Given {
    pub fn new(text: impl Into<String>, place: impl Into<String>) -> Self {
        Self { text: text.into(), place: place.into(), folder: PathBuf::new() }
    }

    pub fn error(&self, problem: impl Display) -> ConfigError {
        ConfigError::at(&self.place, problem)
    }

    /// Runs a parser whose error may repeat its input.
    pub fn parse<T, E: Display>(&self, what: &str, parser: impl FnOnce(&str) -> Result<T, E>) -> Result<T> {
        parser(self.text.trim()).map_err(|error| match quoted(&self.text) {
            shown if shown.contains(&self.text) => self.error(error),
            _ => self.expected(what),
        })
    }

    pub fn expected(&self, what: impl Display) -> ConfigError {
        self.error(format_args!("{} is not {what}", quoted(&self.text)))
    }

    fn word(&self) -> String {
        self.text.trim().to_lowercase()
    }

    pub fn switch(&self) -> Result<bool> {
        match self.word().as_str() {
            "yes" | "true" | "on" | "1" => Ok(true),
            "no" | "false" | "off" | "0" => Ok(false),
            _ => Err(self.expected("yes or no")),
        }
    }

    /// The index of the word. Any spelling of "no" picks `off`, where that is a choice.
    pub fn choice(&self, words: &[&str]) -> Result<usize> {
        let given = if matches!(self.switch(), Ok(false)) { "off".to_owned() } else { self.word() };
        let found = words.iter().position(|word| *word == given);
        found.ok_or_else(|| self.expected(format_args!("one of {}", words.join(", "))))
    }

    pub fn count(&self, range: RangeInclusive<usize>) -> Result<usize> {
        let number = self.word().replace('_', "").parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| self.expected(format_args!("a whole number from {} to {}", range.start(), range.end())))
    }

    pub fn duration(&self) -> Result<Duration> {
        self.parse("a duration", |text| units::parse_duration(text.as_bytes()))
    }

    pub fn positive_duration(&self) -> Result<Duration> {
        let duration = self.duration()?;
        if duration < Duration::from_millis(1) { Err(self.expected("at least 1ms")) } else { Ok(duration) }
    }

    pub fn percent(&self) -> Result<u8> {
        self.parse("a percentage", |text| units::parse_percent(text.as_bytes()))
    }

    pub fn zone(&self) -> Result<TimeZone> {
        self.parse("a time zone", |text| units::parse_zone(text.as_bytes()))
    }

    pub fn size(&self, minimum: u64) -> Result<u64> {
        let size = self.parse("a size", units::parse_size)?;
        if size < minimum {
            return Err(
                self.expected(format_args!("at least {} (a bare number is bytes)", units::format_size(minimum)))
            );
        }
        Ok(size)
    }

    pub fn path(&self) -> PathBuf {
        self.resolve(self.text.trim())
    }

    pub fn resolve(&self, path: impl AsRef<Path>) -> PathBuf {
        self.folder.join(path)
    }

    pub fn file_bytes(&self) -> Result<Vec<u8>> {
        let path = self.path();
        let unreadable =
            |cause: &dyn Display| self.error(format_args!("cannot read {}: {cause}", quoted(&path.to_string_lossy())));
        let mut bytes = Vec::new();
        let read = File::open(&path).and_then(|file| file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes));
        if read.map_err(|error| unreadable(&error))? as u64 > MAX_FILE_SIZE {
            return Err(unreadable(&format_args!("it is larger than {}", units::format_size(MAX_FILE_SIZE))));
        }
        Ok(bytes)
    }

    pub fn file_text(&self) -> Result<String> {
        text::decode(&self.file_bytes()?, &self.path())
    }

    /// The file's only line. A space at its end may or may not be meant, and nobody can see it.
    pub fn file_secret(&self) -> Result<Secret> {
        match self.file_text()?.lines().filter(|line| !line.trim().is_empty()).collect::<Vec<_>>()[..] {
            [] => Err(self.error("the file is empty")),
            [line] if line.trim_end() == line => Ok(Secret::new(line)),
            [_] => Err(self.error("the password ends in a space; remove it, or give the password as a variable")),
            _ => Err(self.error("the file must hold only the password, on one line")),
        }
    }
}
