//! The Redis protocol: finding frame boundaries, looking inside frames, and writing them.
//!
//! Frames stay in their original bytes, so that what is forwarded is untouched. The scanners resume
//! where a partial read left them and never recurse.

mod encode;
mod frame;
pub mod glob;
mod inline;
mod outbox;
mod reply_scanner;
mod request;

pub use encode::{Encode, Protocol, command, error_reply};
pub use frame::{Frame, wrong_arity};
pub use outbox::Outbox;
pub use reply_scanner::{ReplyScanner, count_replies_without_nulls};
pub use request::{Args, ProtocolError, Request, RequestLimits, RequestScanner, Scanned};

/// Reads an integer as strictly as Redis does: no `+`, no leading zero, no space.
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        b"0" => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    if !matches!(digits.first(), Some(b'1'..=b'9')) {
        return None;
    }
    // Eighteen digits cannot overflow.
    if digits.len() <= 18 {
        let add = |sum: i64, byte: &u8| byte.is_ascii_digit().then(|| sum * 10 + i64::from(byte - b'0'));
        return digits.iter().try_fold(0, add).map(|number| if negative { -number } else { number });
    }
    let below_zero = digits.iter().try_fold(0i64, |sum, byte| {
        let digit = byte.is_ascii_digit().then(|| i64::from(byte - b'0'))?;
        sum.checked_mul(10)?.checked_sub(digit)
    })?;
    if negative { Some(below_zero) } else { below_zero.checked_neg() }
}

/// The number in a well-formed header of this kind with at most five digits, and what follows the header.
#[inline]
fn short_header(kind: u8, bytes: &[u8]) -> Option<(usize, &[u8])> {
    let [first, digit @ b'1'..=b'9', rest @ ..] = bytes else { return None };
    let mut number = usize::from(digit - b'0');
    let mut rest = rest;
    loop {
        match rest {
            [b'\r', b'\n', after @ ..] if *first == kind => return Some((number, after)),
            [digit @ b'0'..=b'9', after @ ..] if number < 10_000 => {
                (number, rest) = (number * 10 + usize::from(digit - b'0'), after);
            }
            _ => return None,
        }
    }
}

/// Finds the carriage return that ends a header. Headers are short, so a plain loop comes first.
fn find_cr(bytes: &[u8]) -> Option<usize> {
    let (head, tail) = bytes.split_at(bytes.len().min(8));
    let near = head.iter().position(|&byte| byte == b'\r');
    near.or_else(|| memchr::memchr(b'\r', tail).map(|at| at + head.len()))
}

#[cfg(test)]
mod tests;
