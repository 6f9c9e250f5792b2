//! A value to store, as `lua/lib/store.lua` takes it.

use std::time::Duration;

use bytes::Bytes;

use super::arguments::{Expiry, Options, invalid, millis};
use super::shapes::{Result, Target};
use super::tags::{Tags, with_source};
use crate::backend::{Call, random_number};
use crate::config::{KeyRule, Limits};
use crate::resp::Request;
use crate::stored::digest;
use crate::units::{Mtime, parse_percent};

/// Which mtime a value gets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Timing {
    #[default]
    Unknown,
    Given(Mtime),
    /// The server's clock.
    Now,
    /// The same, unless the key held this very value.
    NowIfChanged,
}

impl Timing {
    pub(super) fn parse(name: &str, text: &[u8]) -> Result<Self> {
        if text == b"*" {
            Ok(Self::Now)
        } else {
            Mtime::parse(text).map(Self::Given).map_err(|error| invalid(name, error))
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct NewValue {
    pub bytes: Bytes,
    /// In milliseconds, and 0 is none.
    pub ttl: i64,
    pub stale: i64,
    /// Packed.
    pub tags: Bytes,
    pub timing: Timing,
}

impl NewValue {
    /// Reads a store's options, of which the rule gives the defaults. Also tells whether `WITHMTIME` is among them.
    pub(super) fn parse(
        request: &Request,
        value: &[u8],
        mut options: Options<'_>,
        rule: Option<&KeyRule>,
        limits: &Limits,
    ) -> Result<(Self, bool)> {
        let (mut expiry, mut tags, mut timing) = (Expiry::default(), Tags::default(), Timing::Unknown);
        let (mut stale, mut jitter, mut with_mtime) = (None, None, false);
        while let Some(name) = options.name()? {
            match name {
                "TAG" => tags.add(options.value(name)?),
                "STALE" => stale = Some(options.duration(name)?),
                "JITTER" => jitter = Some(parse_percent(options.value(name)?).map_err(|error| invalid(name, error))?),
                "MTIME" => timing = Timing::parse(name, options.value(name)?)?,
                "WITHMTIME" => with_mtime = true,
                _ => expiry.read(name, &mut options)?,
            }
        }
        let ttl = expiry.or(rule.and_then(|rule| rule.ttl));
        if let Some(name) = stale.map(|_| "STALE").or(jitter.map(|_| "JITTER")).filter(|_| ttl == 0) {
            return Err(invalid(name, "it counts from the expiry, so it needs EX, PX or a rule's ttl"));
        }
        let value = Self {
            bytes: request.share(value),
            ttl,
            stale: stale.or(rule.and_then(|rule| rule.stale)).filter(|_| ttl > 0).map_or(0, millis),
            tags: tags.pack(rule.map(|rule| &rule.namespace), request.args().at(1), limits)?,
            timing,
        };
        Ok((value.with_jitter(jitter.or(rule.map(|rule| rule.jitter)).unwrap_or(0)), with_mtime))
    }

    /// Takes a random part of up to `percent` off its expiry.
    pub fn with_jitter(mut self, percent: u8) -> Self {
        if percent > 0 {
            self.ttl -= fastrand::i64(0..=self.ttl * i64::from(percent) / 100);
        }
        self
    }

    /// As the proxy's own store keeps it during an outage. A string's source is in its note, which takes an mtime.
    pub(super) fn kept_for(&self, grace: Duration) -> Self {
        Self { ttl: millis(grace), stale: 0, timing: Timing::Now, ..self.clone() }
    }

    /// Adds the arguments that a store begins with.
    pub(super) fn add_to(&self, call: &mut Call, source: Option<&[u8]>, target: Target) {
        call.optional("id", (!self.is_plain()).then(random_number)).value("value", &self.bytes);
        call.number("ttl", self.ttl).number("stale", self.stale).tags(&with_source(&self.tags, source, target));
    }

    pub(super) fn add_mtime_to(&self, call: &mut Call) {
        match self.timing {
            Timing::Unknown => call.text("given", ""),
            Timing::Given(mtime) => call.text("given", mtime.stored()),
            Timing::Now => call.text("given", "*"),
            Timing::NowIfChanged => call.text("given", "="),
        };
        // Only a plain string's note needs it.
        let digest = (self.is_plain() && self.timing != Timing::Unknown).then(|| digest(&self.bytes));
        call.text("digest", digest.as_ref().map_or(&[][..], |digest| digest));
    }

    fn is_plain(&self) -> bool {
        self.tags.is_empty() && self.stale == 0
    }
}
