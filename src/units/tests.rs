use std::fmt::Debug;
use std::time::Duration;

use proptest::prelude::*;

use super::*;

const SECOND: i128 = 1_000_000_000;
const YEARS: std::ops::Range<i128> = -62_167_219_200 * SECOND..253_402_300_800 * SECOND;

#[track_caller]
fn refuses<T: Debug>(parse: impl Fn(&[u8]) -> Result<T, UnitError>, texts: &[&str], cause: &str) {
    for text in texts {
        let message = parse(text.as_bytes()).expect_err(text).to_string();
        assert!(message.starts_with(&format!("'{text}' ")) && message.contains(cause), "{message}");
    }
}

/// Each case is a text and how its value is spelled.
#[track_caller]
fn respells(respell: impl Fn(&[u8]) -> Result<String, UnitError>, cases: &[(&str, &str)]) {
    for (text, expected) in cases {
        assert_eq!(respell(text.as_bytes()).as_deref(), Ok(*expected), "{text}");
    }
}

fn size(text: &[u8]) -> Result<u64, UnitError> {
    parse_size(&String::from_utf8_lossy(text))
}

fn parse_time(text: &[u8]) -> Result<Time, UnitError> {
    Time::parse_in(text, 9)
}

#[test]
fn durations_carry_their_units() {
    let same = ["0", "250ms", "1.5s", "1m30s", "2h", "30d", "1w", "1d1h1m1.000000001s", "1.5us", "7ns"];
    let respell = |text: &[u8]| parse_duration(text).map(format_duration);
    respells(respell, &same.map(|text| (text, text)));
    respells(respell, &[("90S", "1m30s"), (".5h", "30m"), ("0.0", "0"), ("1.9ns", "1ns"), ("3652425d", "521775w")]);
    respells(respell, &[("5 min", "5m"), ("1h 30m", "1h30m"), ("1.5 Days", "1d12h"), ("5MS", "5ms"), ("2MIN", "2m")]);
    refuses(parse_duration, &["6M"], "write 6m for minutes, or 180d for months");
    refuses(parse_duration, &["1H30M", "1d30M", "6 M"], "capital M");
    refuses(parse_duration, &["1,5s", "1,500ms"], "comma");
    refuses(parse_duration, &["5000"], "5000ms or 5000s");
    refuses(parse_duration, &["", "s", "1m30", "1m0", "5 5s", "1y", "1e3s", "1..5s", "+1s"], "1m30s");
    refuses(parse_duration, &["-1s"], "negative");
    refuses(parse_duration, &["3652425d1ns", "999999999999999999999999999999999999999999w"], "10,000 years");
}

#[test]
fn sizes_are_spelled_as_in_redis_conf() {
    let cases = [("1k", "1000"), ("1KB", "1024"), ("2m", "2000000"), ("1.5 GiB", "1610612736"), ("7b", "7")];
    respells(|text| size(text).map(|bytes| bytes.to_string()), &cases);
    respells(|text| size(text).map(format_size), &[("64Mi", "64mb"), ("2Gi", "2gb"), ("1tb", "1024gb")]);
    refuses(size, &["1,5gb", "1,024"], "comma");
    assert_eq!([0, 1234, 5000, 64 << 20, 1 << 30].map(format_size), ["0", "1234", "5k", "64mb", "1gb"]);
    refuses(size, &["", "mb", "-1", "1xb", "1mb1kb"], "64mb");
    refuses(size, &["18446744073709551616", "17179869184gb"], "too large");
}

#[test]
fn times_are_seconds_dates_or_rfc_3339() {
    let respell = |text: &[u8]| parse_time(text).map(|time| time.to_string());
    let new_year = [
        "1577836800.000",
        "1.5778368E9",
        "2020-01-01",
        "2020-01-01T01:00:00+01:00",
        "2020-01-01 00:00:00z",
        "2019-12-31t18:30-0530",
        "2020-01-01 00:00:00+00",
    ];
    respells(respell, &new_year.map(|text| (text, "1577836800")));
    respells(respell, &[("-0.5", "-0.5"), ("-0", "0"), ("0.0000000019", "0.000000001"), ("-1e-99", "-0.000000001")]);
    respells(respell, &[("1969-12-31T23:59:59.9999999999Z", "-0.000000001"), ("2016-12-31T23:59:60Z", "1483228799")]);
    respells(respell, &[("0000-01-01", "-62167219200"), ("9999-12-31T23:59:59Z", "253402300799")]);
    refuses(parse_time, &["2020-01-01T00:00:00", "2020-01-01 00:00", "2020-01-01T00:00:00.5"], "offset");
    refuses(parse_time, &["1577836800000", "253402300800", "1e99999999999999999999"], "milliseconds");
    refuses(parse_time, &["-62167219200.1", "0000-01-01T00:00:00+01:00", "9999-12-31T23:59:59-00:01"], "0000 to 9999");
    refuses(parse_time, &["2021-02-29", "2020-13-01", "2020-01-01T24:00:00Z", "2020-01-01T00:00+24:00"], "not exist");
    refuses(parse_time, &["", "now", "nan", "1e", "2020-1-1", "2020-01-01T00:00:00.Z", "2020-01-01Z"], "RFC 3339");
}

#[test]
fn times_past_the_calendar_are_clamped_when_spelled() {
    assert_eq!(Time(i128::MAX).rfc3339(), "9999-12-31T23:59:59.999999999Z");
    assert_eq!(Time(i128::MIN).rfc3339(), "0000-01-01T00:00:00Z");
    assert_eq!((Time(i128::MIN).floor_seconds(), Time(i128::MAX).ceil_seconds()), (i64::MIN, i64::MAX));
}

#[test]
fn relative_times_count_from_the_given_now() {
    let resolve = |text: &[u8]| TimeSpec::parse(text).map(|spec| spec.resolve(Time::from_seconds(100)).to_string());
    respells(
        resolve,
        &[
            ("now", "100"),
            ("NOW-1m0.5s", "39.5"),
            ("now+1h", "3700"),
            ("now - 1 min", "40"),
            ("now-0", "100"),
            ("7", "7"),
        ],
    );
    let same = ["now", "now-30d", "now+1h", "-0.25"];
    respells(|text| TimeSpec::parse(text).map(|spec| spec.to_string()), &same.map(|text| (text, text)));
    refuses(TimeSpec::parse, &["now-30"], "30ms or 30s");
    refuses(TimeSpec::parse, &["yesterday", "nowish"], "now-30d");
    refuses(TimeSpec::parse, &["now-200000w", "now+500000w"], "0000 to 9999");
}

#[test]
fn times_are_read_as_other_programs_print_them() {
    let new_year = [
        "2020-01-01 00:00:00 UTC",
        "2020-01-01 01:00:00 +0100",
        "2020-01-01 01:00:00.000 +0100 CET",
        "2020-01-01T01:00+01:00[Europe/Paris]",
        "Wed, 01 Jan 2020 00:00:00 GMT",
    ];
    respells(|text| parse_time(text).map(|time| time.to_string()), &new_year.map(|text| (text, "1577836800")));
    refuses(parse_time, &["2020-01-01 00:00:00 CET"], "offset");
    let in_paris = |text: &[u8]| Time::parse_local(text, 9, parse_offset(b"+01:00")?).map(|time| time.to_string());
    respells(in_paris, &[("1970-01-01 01:00:07", "7"), ("1970-01-01T00:00:07Z", "7"), ("1970-01-02", "82800")]);
    refuses(parse_offset, &["Europe/Paris", "1", ""], "+01:00");
}

#[test]
fn a_refusal_suggests_a_spelling_that_works() {
    for (text, meant) in [
        ("now-6M", "now-180d"),
        ("NOW+1M", "now+30d"),
        ("now-6mo", "now-180d"),
        ("now-1y", "now-365d"),
        ("now-1y6M", "now-545d"),
        ("now-1d/d", "now-1d"),
        ("now()-15min", "now-15m"),
        ("-30d", "now-30d"),
        ("3 weeks ago", "now-3w"),
    ] {
        refuses(TimeSpec::parse, &[text], meant);
        assert_eq!(TimeSpec::parse(meant.as_bytes()).unwrap().to_string(), meant);
    }
    refuses(TimeSpec::parse, &["now-6M"], "months");
    refuses(TimeSpec::parse, &["NOW-1H30M", "now-1D30M"], "capital M");
    for (text, meant) in [("3 months", "90d"), ("1y", "365d"), ("P1DT12H", "1d12h"), ("P1M", "30d"), ("PT5M", "5m")] {
        refuses(parse_duration, &[text], &format!("write {meant};"));
    }
}

#[test]
fn a_comma_is_a_fraction_of_a_second_only_in_a_time_of_day() {
    respells(|text| parse_time(text).map(|time| time.to_string()), &[("1970-01-01T01:00:07,25+01:00", "7.25")]);
    refuses(TimeSpec::parse, &["1577836800,5", "1,577,836,800", "now-1,5h"], "comma");
    refuses(parse_time, &["2020-01-01 00:00:00,123"], "offset");
}

#[test]
fn eight_digits_that_spell_a_date_are_not_seconds() {
    refuses(TimeSpec::parse, &["20240301"], "write 2024-03-01 for that, or 20240301.0");
    for (text, seconds) in [("20240301.0", 20_240_301), ("20240230", 20_240_230), ("86400000", 86_400_000)] {
        assert_eq!(TimeSpec::parse(text.as_bytes()), Ok(TimeSpec::At(Time::from_seconds(seconds))));
    }
}

#[test]
fn a_bare_date_is_the_first_moment_of_that_day_in_its_zone() {
    for (text, zone, expected) in [
        ("2024-03-31", "Europe/Berlin", "2024-03-30T23:00:00Z"),
        ("2024-04-01", "europe/berlin", "2024-03-31T22:00:00Z"),
        ("2024-04-01T00:00Z", "Europe/Berlin", "2024-04-01T00:00:00Z"),
        // Havana skips midnight in March, and has it twice in November.
        ("2024-03-10", "America/Havana", "2024-03-10T05:00:00Z"),
        ("2024-11-03", "America/Havana", "2024-11-03T04:00:00Z"),
        ("9999-12-31", "Pacific/Honolulu", "9999-12-31T10:00:00Z"),
    ] {
        let zone = parse_zone(zone.as_bytes()).unwrap();
        assert_eq!(TimeSpec::parse(text.as_bytes()).unwrap().resolve_in(Time(0), &zone).rfc3339(), expected);
    }
    refuses(parse_zone, &["", "Berlin", "+01:00", "Etc/Unknown", "../etc/passwd"], "IANA");
}

#[test]
fn a_percentage_has_its_sign() {
    assert_eq!([&b"0%"[..], b"99%", b"10 %"].map(parse_percent), [Ok(0), Ok(99), Ok(10)]);
    refuses(parse_percent, &["10"], "as in 10%");
    refuses(parse_percent, &["", "%", "100%", "-1%", "0.1", "2.5%", "30s", "256%"], "0% to 99%");
}

#[test]
fn mtimes_keep_every_digit_or_are_refused() {
    let lowest = "-99999999999999999999.999999999999999999";
    let respell = |text: &[u8]| Mtime::parse(text).map(|mtime| mtime.to_string());
    respells(respell, &[lowest, &lowest[1..], "1700000000123456789", "0.000000000000000001"].map(|text| (text, text)));
    respells(respell, &[("1.7E9", "1700000000"), ("+007.2500", "7.25"), ("-0e999999999999999999999", "0")]);
    refuses(Mtime::parse, &["", "nan", "inf", "-", ".", "1e", "1 ", "0x10", "1,5"], "not a decimal number");
    refuses(Mtime::parse, &["1e20", "-1e20", "1e400"], "20 digits before");
    refuses(Mtime::parse, &["1e-19", "-0.0000000000000000015"], "18 digits after");
}

#[test]
fn only_stored_mtimes_are_read_back() {
    assert_eq!(&Mtime::parse(b"1").unwrap().stored(), b"100000000000000000001000000000000000000");
    for damaged in [&b"1"[..], &[b'0'; 39], &[b'2'; 39], &[b'9'; 39], &[b'-'; 39], &[b'0'; 40]] {
        assert_eq!(Mtime::from_stored(damaged), None);
    }
}

#[test]
fn a_refusal_is_one_short_printable_line() {
    let message = Mtime::parse(&b"\r\n\xff".repeat(1000)).unwrap_err().to_string();
    assert!(message.starts_with(r"'\r\n\xff") && message.contains("...' ") && message.len() < 300, "{message}");
}

/// Spells `value / 10^places` with its point `shift` digits to the left, and an exponent that makes up for that.
fn scientific(value: i128, places: i32, shift: usize) -> String {
    let digits = format!("{:060}", value.unsigned_abs());
    let (whole, fraction) = digits.split_at(60 - shift);
    format!("{}{whole}.{fraction}e{}", if value < 0 { "-" } else { "" }, shift as i32 - places)
}

/// An mtime times 10^18, of any magnitude.
fn any_scaled_mtime() -> impl Strategy<Value = i128> {
    (any::<i128>(), 0..=38u32).prop_map(|(value, digits)| value % 10i128.pow(digits))
}

/// Counts the days one year and one month at a time.
fn days_since_epoch(year: i128, month: usize, day: i128) -> i128 {
    let leap = |year: i128| i128::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0));
    let days_before = |year| (0..year).map(|year| 365 + leap(year)).sum::<i128>();
    let months = [31, 28 + leap(year), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    days_before(year) - days_before(1970) + months[..month - 1].iter().sum::<i128>() + day - 1
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_duration_is_the_sum_of_its_parts(parts in prop::collection::vec((0..10_000_000u64, 0..6usize), 1..5)) {
        let units = [("ms", 1), ("s", 1_000), ("m", 60_000), ("h", 3_600_000), ("d", 86_400_000), ("W", 604_800_000)];
        let text: String = parts.iter().map(|&(n, unit)| format!("{}.{:03}{}", n / 1000, n % 1000, units[unit].0)).collect();
        let micros = parts.iter().map(|&(thousandths, unit)| thousandths * units[unit].1).sum();
        prop_assert_eq!(parse_duration(text.as_bytes()), Ok(Duration::from_micros(micros)));
    }

    #[test]
    fn durations_and_sizes_read_as_they_are_written(number: u64, shift in 0..64u32) {
        let duration = Duration::from_nanos(number >> shift);
        prop_assert_eq!(parse_duration(format_duration(duration).as_bytes()), Ok(duration));
        prop_assert_eq!(parse_size(&format_size(number << shift)), Ok(number << shift));
    }

    #[test]
    fn a_time_is_the_same_in_every_spelling(nanos in YEARS, beyond in 0..1000i128, shift in 0..60usize) {
        let time = Time(nanos);
        for text in [time.to_string(), time.rfc3339(), scientific(nanos * 1000 + beyond, 12, shift)] {
            prop_assert_eq!(parse_time(text.as_bytes()), Ok(time));
        }
        prop_assert_eq!(Time::parse_in(scientific(nanos, 6, shift).as_bytes(), 6), Ok(time));
        prop_assert!((0..SECOND).contains(&(nanos - Time::from_seconds(time.floor_seconds()).0)));
        prop_assert!((0..SECOND).contains(&(Time::from_seconds(time.ceil_seconds()).0 - nanos)));
    }

    #[test]
    fn dates_follow_the_gregorian_calendar(
        (year, month, day) in (1..9999i128, 1..=12usize, 1..=28i128),
        (hour, minute, second) in (0..24i128, 0..60i128, 0..60i128),
        offset in -1439..1440i128,
    ) {
        let zone = format!("{}{:02}:{:02}", if offset < 0 { '-' } else { '+' }, offset.abs() / 60, offset.abs() % 60);
        let text = format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}{zone}");
        let seconds = days_since_epoch(year, month, day) * 86_400 + hour * 3600 + (minute - offset) * 60 + second;
        prop_assert_eq!(parse_time(text.as_bytes()), Ok(Time(seconds * SECOND)));
    }

    #[test]
    fn mtimes_order_as_their_numbers_do(a in any_scaled_mtime(), b in any_scaled_mtime(), shift in 0..60usize) {
        let [first, second] = [a, b].map(|value| Mtime::parse(scientific(value, 18, shift).as_bytes()).unwrap());
        prop_assert_eq!(first.cmp(&second), a.cmp(&b));
        prop_assert_eq!(first.stored().cmp(&second.stored()), a.cmp(&b));
        prop_assert_eq!(first.is_zero(), a == 0);
        prop_assert_eq!(Mtime::from_stored(&first.stored()), Some(first));
        prop_assert_eq!(Mtime::parse(first.to_string().as_bytes()), Ok(first));
    }

    #[test]
    fn whole_mtimes_are_spelled_as_integers(seconds: i64) {
        prop_assert_eq!(Mtime::parse(seconds.to_string().as_bytes()).unwrap().to_string(), seconds.to_string());
    }
}
