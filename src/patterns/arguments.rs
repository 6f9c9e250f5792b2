//! Reading options, with errors that name the argument.

use std::fmt::Display;
use std::time::Duration;

use super::shapes::Result;
use crate::config::Namespace;
use crate::resp::{Args, Frame, parse_integer};
use crate::units::parse_duration;

/// About 100,000 years. An expiry must stay exact in Lua's numbers.
const LONGEST_EXPIRY_MS: i64 = 1 << 52;
const LONGEST_ECHO: usize = 64;

pub fn invalid(name: &str, cause: impl Display) -> Frame {
    Frame::from_error(format!("ERR invalid {name}: {cause}"))
}

/// A client's bytes, fit for an error message.
pub fn quoted(text: &[u8]) -> String {
    let ellipsis = if text.len() > LONGEST_ECHO { "..." } else { "" };
    format!("'{}{ellipsis}'", text[..text.len().min(LONGEST_ECHO)].escape_ascii())
}

/// Rounded up, so that a short duration is not taken for none.
pub fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_nanos().div_ceil(1_000_000)).unwrap_or(i64::MAX).min(LONGEST_EXPIRY_MS)
}

pub fn duration(name: &str, text: &[u8]) -> Result<Duration> {
    parse_duration(text).map_err(|error| invalid(name, error))
}

pub fn lease_length(name: &str, text: &[u8]) -> Result<Duration> {
    Some(duration(name, text)?)
        .filter(|length| !length.is_zero())
        .ok_or_else(|| invalid(name, "a lease must be longer than 0"))
}

pub struct Options<'a> {
    rest: Args<'a>,
    known: &'static [&'static str],
}

impl<'a> Options<'a> {
    pub fn new(rest: Args<'a>, known: &'static [&'static str]) -> Self {
        Self { rest, known }
    }

    /// The next option's name, as `known` spells it.
    #[inline]
    pub fn name(&mut self) -> Result<Option<&'static str>> {
        self.rest.get(0).map_or(Ok(None), |given| self.take_name(given))
    }

    fn take_name(&mut self, given: &[u8]) -> Result<Option<&'static str>> {
        self.rest = self.rest.skip(1);
        let name = self.known.iter().find(|name| given.eq_ignore_ascii_case(name.as_bytes()));
        let unknown =
            || format!("ERR syntax error: unknown option {}, expected {}", quoted(given), self.known.join(", "));
        name.map(|name| Some(*name)).ok_or_else(|| Frame::from_error(unknown()))
    }

    pub fn value(&mut self, name: &str) -> Result<&'a [u8]> {
        let value =
            self.rest.get(0).ok_or_else(|| Frame::from_error(format!("ERR syntax error: {name} needs a value")));
        self.rest = self.rest.skip(1);
        value
    }

    pub fn duration(&mut self, name: &str) -> Result<Duration> {
        duration(name, self.value(name)?)
    }

    pub fn take_rest(&mut self) -> Args<'a> {
        let rest = self.rest;
        self.rest = rest.skip(rest.len());
        rest
    }
}

/// `EX` or `PX`, as in Redis.
#[derive(Default)]
pub struct Expiry(Option<(&'static str, i64)>);

impl Expiry {
    pub fn read(&mut self, name: &'static str, options: &mut Options<'_>) -> Result<()> {
        if self.0.is_some_and(|(earlier, _)| earlier != name) {
            return Err(Frame::from_error("ERR syntax error: give EX or PX, not both"));
        }
        let (text, (unit, scale)) =
            (options.value(name)?, if name == "EX" { ("seconds", 1000) } else { ("milliseconds", 1) });
        let millis = parse_integer(text).and_then(|number| number.checked_mul(scale));
        let Some(millis @ 1..=LONGEST_EXPIRY_MS) = millis else {
            return Err(invalid(
                "expire time",
                format!("{name} takes a positive integer of {unit}, not {}", quoted(text)),
            ));
        };
        self.0 = Some((name, millis));
        Ok(())
    }

    /// In milliseconds; 0 for none.
    pub fn or(&self, default: Option<Duration>) -> i64 {
        self.0.map_or_else(|| default.map_or(0, millis), |(_, millis)| millis)
    }
}

/// `WAIT` and `LEASE`, which `MEMOGET` and `BUCKETGET` share.
#[derive(Clone, Copy, Debug, Default)]
pub struct WaitOptions {
    wait: Option<Duration>,
    lease: Option<Duration>,
}

impl WaitOptions {
    const DEFAULT_WAIT: Duration = Duration::from_secs(10);
    const DEFAULT_LEASE: Duration = Duration::from_secs(5);

    #[inline]
    pub fn read(rest: Args<'_>) -> Result<Self> {
        if rest.is_empty() { Ok(Self::default()) } else { Self::read_given(rest) }
    }

    fn read_given(rest: Args<'_>) -> Result<Self> {
        let mut given = Self::default();
        let mut options = Options::new(rest, &["WAIT", "LEASE"]);
        while let Some(name) = options.name()? {
            given.read_one(name, &mut options)?;
        }
        Ok(given)
    }

    pub(super) fn read_one(&mut self, name: &str, options: &mut Options<'_>) -> Result<()> {
        match name {
            "WAIT" => self.wait = Some(options.duration(name)?),
            _ => self.lease = Some(lease_length(name, options.value(name)?)?),
        }
        Ok(())
    }

    /// By default a caller outwaits its rule's origin, so that it hears why a load failed.
    pub fn wait(self, rule: Option<&Namespace>) -> Duration {
        let load = rule.and_then(|rule| rule.origin.as_ref()).map(|origin| origin.timeout + Duration::from_secs(1));
        self.wait.unwrap_or(Self::DEFAULT_WAIT.max(load.unwrap_or_default()))
    }

    pub fn lease(self, rule: Option<&Namespace>) -> Duration {
        self.lease.or(rule.and_then(|rule| rule.lease)).unwrap_or(Self::DEFAULT_LEASE)
    }
}
