use std::fmt;

use super::UnitError;
use super::decimal::{Decimal, FixedPoint, append_digits};

const PLACES: u32 = 18;
/// 10^20 in fixed point: just past the largest mtime, so adding it makes every one positive.
const BIAS: u128 = 10_u128.pow(20 + PLACES);
const STORED_DIGITS: usize = 39;

/// A client's own version number: a decimal with up to 20 digits before the point and 18 after, compared exactly.
///
/// It is held as `(value + 10^20) * 10^18`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mtime(u128);

impl Mtime {
    #[inline]
    pub fn parse(text: &[u8]) -> Result<Self, UnitError> {
        // What every `MTGET` of a client that holds nothing says.
        if text == b"0" { Ok(Self(BIAS)) } else { Self::parse_decimal(text) }
    }

    fn parse_decimal(text: &[u8]) -> Result<Self, UnitError> {
        let refuse = |cause| UnitError::new(text, cause);
        let number = Decimal::parse(text)
            .ok_or_else(|| refuse("is not a decimal number, such as 1700000000, 1700000000.25 or 1.7E9"))?;
        match number.scaled(PLACES) {
            Some(scaled) if !scaled.exact => Err(refuse("has more than 18 digits after the point")),
            Some(scaled) if scaled.value.unsigned_abs() < BIAS => Ok(Self(BIAS.wrapping_add_signed(scaled.value))),
            _ => Err(refuse("has more than 20 digits before the point")),
        }
    }

    pub fn is_zero(self) -> bool {
        self.0 == BIAS
    }

    /// Fixed-width digits whose text order is numeric order, because Lua's numbers are too coarse to compare mtimes.
    pub fn stored(self) -> [u8; STORED_DIGITS] {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(self.0).as_bytes();
        let mut stored = [b'0'; STORED_DIGITS];
        stored[STORED_DIGITS - digits.len()..].copy_from_slice(digits);
        stored
    }

    /// The reverse of [`Mtime::stored`], or `None` for any text that it cannot have given.
    pub fn from_stored(stored: &[u8]) -> Option<Self> {
        if stored.len() != STORED_DIGITS || !stored.iter().all(u8::is_ascii_digit) {
            return None;
        }
        append_digits(0, stored).filter(|biased| biased.abs_diff(BIAS) < BIAS).map(Self)
    }
}

/// Without an exponent or trailing zeros.
impl fmt::Display for Mtime {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        FixedPoint { value: self.0.wrapping_sub(BIAS).cast_signed(), places: PLACES }.fmt(out)
    }
}
