use super::UnitError;
use super::decimal::split_while;

/// Parses a share from `0%` to `99%`.
pub fn parse_percent(text: &[u8]) -> Result<u8, UnitError> {
    let (digits, sign) = split_while(text, u8::is_ascii_digit);
    let share = str::from_utf8(digits).ok().and_then(|digits| digits.parse::<u8>().ok()).filter(|share| *share < 100);
    match (share, sign.trim_ascii_start()) {
        (Some(share), b"%") => Ok(share),
        (Some(share), b"") => Err(UnitError::new(text, format_args!("needs a percent sign, as in {share}%"))),
        _ => Err(UnitError::new(text, "is not a whole percentage from 0% to 99%, such as 10%")),
    }
}
