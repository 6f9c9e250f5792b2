//! larder's parsers, included by path because the crate does not export them.

#[path = "../../src/resp/mod.rs"]
pub mod resp;
#[path = "../../src/units/mod.rs"]
pub mod units;

/// Whatever the input, a refusal must fit a one-line error reply.
pub fn check_refusal(error: &units::UnitError) {
    let message = error.to_string();
    assert!(message.len() < 600 && message.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{message:?}");
}
