//! Decimal text to and from scaled integers.

use std::fmt;

/// Splits off the longest prefix whose bytes all pass `test`.
pub fn split_while(text: &[u8], test: impl Fn(&u8) -> bool) -> (&[u8], &[u8]) {
    text.split_at(text.iter().take_while(|byte| test(byte)).count())
}

/// Splits off an optional sign, and tells whether it was a minus.
pub fn split_sign(text: &[u8]) -> (bool, &[u8]) {
    match text {
        [b'-', rest @ ..] => (true, rest),
        [b'+', rest @ ..] => (false, rest),
        _ => (false, text),
    }
}

/// `1,500` is one and a half to some, and fifteen hundred to others.
pub const COMMA: &str = "has a comma in a number; write a point before a fraction, and nothing between thousands";

pub fn has_comma_in_number(text: &[u8]) -> bool {
    matches!(split_while(split_sign(text).1, u8::is_ascii_digit), ([_, ..], [b',', b'0'..=b'9', ..]))
}

/// Appends ASCII digits to `start`, or gives `None` on overflow.
pub fn append_digits(start: u128, digits: &[u8]) -> Option<u128> {
    // 19 digits fit a u64, whose arithmetic is cheaper and needs no checks.
    digits.chunks(19).try_fold(start, |total, chunk| {
        let value = chunk.iter().fold(0, |value, digit| value * 10 + u64::from(digit - b'0'));
        total.checked_mul(POWERS_OF_TEN[chunk.len()])?.checked_add(value.into())
    })
}

const POWERS_OF_TEN: [u128; 39] = {
    let mut powers = [1; 39];
    let mut exponent = 1;
    while exponent < powers.len() {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

/// The digits of an unsigned number, on either side of its point.
#[derive(Clone, Copy)]
pub struct Digits<'a> {
    whole: &'a [u8],
    fraction: &'a [u8],
}

impl<'a> Digits<'a> {
    /// Splits a number such as `12`, `1.5`, `.5` or `5.` off the front of `text`.
    pub fn split(text: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (whole, rest) = split_while(text, u8::is_ascii_digit);
        let (fraction, rest) = match rest {
            [b'.', rest @ ..] => split_while(rest, u8::is_ascii_digit),
            _ => (&[][..], rest),
        };
        (!whole.is_empty() || !fraction.is_empty()).then_some((Self { whole, fraction }, rest))
    }

    pub fn is_zero(self) -> bool {
        all_zeros(self.whole) && all_zeros(self.fraction)
    }

    /// The product, rounded down, or `None` on overflow.
    pub fn times(self, factor: u64) -> Option<u128> {
        let factor = u128::from(factor);
        // Long multiplication from the right needs only the carry, however long the fraction is.
        let carry = self.fraction.iter().rfold(0, |carry, digit| (u128::from(digit - b'0') * factor + carry) / 10);
        append_digits(0, self.whole)?.checked_mul(factor)?.checked_add(carry)
    }
}

fn all_zeros(digits: &[u8]) -> bool {
    digits.iter().all(|&digit| digit == b'0')
}

/// A number with an optional sign and exponent.
#[derive(Clone, Copy)]
pub struct Decimal<'a> {
    pub negative: bool,
    digits: Digits<'a>,
    exponent: i64,
}

/// A number in fixed point.
pub struct Scaled {
    /// Rounded toward minus infinity.
    pub value: i128,
    /// Whether that rounding lost nothing.
    pub exact: bool,
}

impl<'a> Decimal<'a> {
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let (negative, text) = split_sign(text);
        let (digits, rest) = Digits::split(text)?;
        let exponent = match rest {
            [] => 0,
            [b'e' | b'E', rest @ ..] => parse_exponent(rest)?,
            _ => return None,
        };
        Some(Self { negative, digits, exponent })
    }

    /// The number times `10^places`, or `None` on overflow.
    pub fn scaled(self, places: u32) -> Option<Scaled> {
        let Digits { whole, fraction } = self.digits;
        let point = self.exponent.saturating_add(whole.len() as i64 + i64::from(places));
        let mut wanted = usize::try_from(point.max(0)).unwrap_or(usize::MAX);
        let mut magnitude = 0;
        let mut exact = true;
        for digits in [whole, fraction] {
            let (kept, dropped) = digits.split_at(wanted.min(digits.len()));
            magnitude = append_digits(magnitude, kept)?;
            exact &= all_zeros(dropped);
            wanted -= kept.len();
        }
        if magnitude != 0 {
            magnitude = magnitude.checked_mul(*POWERS_OF_TEN.get(wanted)?)?;
        }
        let magnitude = i128::try_from(magnitude).ok()?;
        let value = if self.negative { -magnitude - i128::from(!exact) } else { magnitude };
        Some(Scaled { value, exact })
    }
}

/// Saturates: past the length of any text, all exponents have the same effect.
fn parse_exponent(text: &[u8]) -> Option<i64> {
    let (negative, text) = split_sign(text);
    let (digits @ [_, ..], []) = split_while(text, u8::is_ascii_digit) else { return None };
    let size = append_digits(0, digits).and_then(|size| i64::try_from(size).ok()).unwrap_or(i64::MAX);
    Some(if negative { -size } else { size })
}

/// Displays `value / 10^places`, for up to 19 places, without an exponent or trailing zeros.
pub struct FixedPoint {
    pub value: i128,
    pub places: u32,
}

impl fmt::Display for FixedPoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        const ZERO: &str = "0.0000000000000000000";
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(self.value.unsigned_abs());
        let places = self.places as usize;
        let (whole, fraction) = digits.split_at(digits.len().saturating_sub(places));
        if self.value < 0 {
            out.write_str("-")?;
        }
        out.write_str(if whole.is_empty() { "0" } else { whole })?;
        let significant = fraction.trim_end_matches('0');
        if !significant.is_empty() {
            out.write_str(&ZERO[1..2 + places - fraction.len()])?;
            out.write_str(significant)?;
        }
        Ok(())
    }
}
