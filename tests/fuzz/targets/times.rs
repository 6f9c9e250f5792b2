//! A time or mtime that parses survives each of its spellings, and agrees with the float that the text spells.

#![no_main]

use larder_fuzz::check_refusal;
use larder_fuzz::units::{Mtime, Time, TimeSpec};

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    Time::parse_in(text, 9).map_or_else(|error| check_refusal(&error), |time| check_time(text, time));
    TimeSpec::parse(text).map_or_else(|error| check_refusal(&error), check_spec);
    Mtime::parse(text).map_or_else(|error| check_refusal(&error), |mtime| check_mtime(text, mtime));
    if let Some(mtime) = Mtime::from_stored(text) {
        assert_eq!(mtime.stored(), text);
        assert_eq!(Mtime::parse(mtime.to_string().as_bytes()), Ok(mtime));
    }
});

fn float(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok()
}

fn check_time(text: &[u8], time: Time) {
    assert_eq!(Time::parse_in(time.to_string().as_bytes(), 9), Ok(time));
    assert_eq!(Time::parse_in(time.rfc3339().as_bytes(), 9), Ok(time));
    assert_eq!(Time::parse_in(time.0.to_string().as_bytes(), 0), Ok(time));
    // Eight digits that spell a date are refused.
    if text.len() != 8 {
        assert_eq!(TimeSpec::parse(text).map(|spec| spec.resolve(Time(0))), Ok(time));
    }
    assert!((Time::from_seconds(time.floor_seconds())..=Time::from_seconds(time.ceil_seconds())).contains(&time));
    if let Some(seconds) = float(text) {
        assert!((seconds - time.0 as f64 / 1e9).abs() <= 2e-9 + seconds.abs() * 1e-15);
    }
}

fn check_spec(spec: TimeSpec) {
    let resolved = spec.resolve(Time::now());
    assert_eq!(Time::parse_in(resolved.to_string().as_bytes(), 9), Ok(resolved));
    // The clock moves between the two parses, and can carry a shift past the end of the calendar.
    if resolved.rfc3339().as_str() < "9999-12-31T23" && spec.to_string().len() != 8 {
        assert_eq!(TimeSpec::parse(spec.to_string().as_bytes()), Ok(spec));
    }
}

fn check_mtime(text: &[u8], mtime: Mtime) {
    let spelled = mtime.to_string();
    assert_eq!(Mtime::parse(spelled.as_bytes()), Ok(mtime));
    assert_eq!(Mtime::from_stored(&mtime.stored()), Some(mtime));
    assert_eq!(float(spelled.as_bytes()), float(text));
    assert_eq!(mtime.is_zero(), spelled == "0");
}
