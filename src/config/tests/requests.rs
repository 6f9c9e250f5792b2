//! What a rule asks its origin, and variables in the file.

use super::{Start, file};
use crate::config::{OriginRequest, Secret};
use crate::units::Time;

fn series(pattern: &str, lines: &str) -> Start {
    file(format!("[[series]]\nmatch = '{pattern}'\ntime = '/t'\n{lines}"))
}

/// For the name `a b`, from noon on one day to noon on the next.
fn request(start: &Start) -> OriginRequest {
    let range = Time::from_seconds(43_200)..Time::from_seconds(129_600);
    start.settings().rules.series_rule(b"a b").unwrap().namespace.request(b"a b", Some(&range), None).unwrap()
}

#[test]
fn a_range_can_be_in_any_unit_or_in_dates_that_round_outward() {
    for (names, expected) in [
        ("{start_ms}/{end_us}", "/43200000/129600000000"),
        ("{start_ns}/{end}", "/43200000000000/129600"),
        ("{start_date}/{end_date}", "/1970-01-01/1970-01-03"),
    ] {
        assert_eq!(request(&series("*", &format!("url = 'http://h/{names}'"))).url.path(), expected);
    }
}

#[test]
fn a_capture_is_mistaken_for_neither_a_variable_nor_the_range() {
    let start =
        |path: &str| series("a {id}", &format!("url = 'http://h/{path}/{{start}}/{{end}}'")).variable("id", "k");
    start("${id}").fails_with("write {id}, without the $");
    assert_eq!(request(&start("$${id}")).url.path(), "/$b/43200/129600");
    series("{start_ms}", "url = 'http://h/{start}/{end}'").fails_with("another name");
}

#[test]
fn a_variable_is_encoded_as_its_place_in_a_url_requires() {
    for (url, value, expected) in [
        ("${V}/x?", "https://h:8/v1\n", "https://h:8/v1/x?"),
        ("http://${V}/?", "h:8", "http://h:8/?"),
        ("http://u:${V}@h/?", "p@/#%", "http://u:p%40%2F%23%25@h/?"),
        ("http://h/${V}?", "a/b:c?{d}", "http://h/a/b:c%3F%7Bd%7D?"),
        ("http://h/?key=${V}&", "a+b/c&d=", "http://h/?key=a%2Bb%2Fc%26d%3D&"),
        ("http://h/?${V}&", "sv=1&sig=a%2B", "http://h/?sv=1&sig=a%2B&"),
    ] {
        let start = series("*", &format!("url = '{url}a={{start}}&b={{end}}'")).variable("V", value);
        assert_eq!(request(&start).url.as_str(), format!("{expected}a=43200&b=129600"));
    }
}

#[test]
fn a_body_may_have_its_braces_doubled_or_bare() {
    for body in [
        r#"{"q":{"who":"{name}","key":"${KEY}","in":{"from":{start},"to":{end}}}}"#,
        r#"{{"q":{{"who":"{name}","key":"${KEY}","in":{{"from":{start},"to":{end}}}}}}}"#,
    ] {
        let start = series("{name}", &format!("url = 'http://h'\nbody = '{body}'")).variable("KEY", "\"{x}");
        let request = request(&start);
        assert_eq!(request.method, "POST");
        assert_eq!(request.body.unwrap(), r#"{"q":{"who":"a b","key":"\"{x}","in":{"from":43200,"to":129600}}}"#);
    }
    let form = "url = 'http://h'\nbody = 'q={name}&a={start}&b={end}'\n\
                headers = { content-type = 'application/x-www-form-urlencoded' }";
    assert_eq!(request(&series("{name}", form)).body.unwrap(), "q=a%20b&a=43200&b=129600");
}

#[test]
fn a_password_and_the_back_ends_url_can_be_variables() {
    let text = "password = '${PW}'\nbackend = 'redis://app:${PW}@${HOST}/1'";
    let settings = file(text).variable("PW", " p@%41/ \r\n").variable("HOST", "cache:7000").settings();
    assert_eq!(settings.password, Some(Secret::new(" p@%41/ ")));
    assert_eq!(settings.backend.to_string(), "redis://cache:7000/1");
    assert_eq!(settings.backend.credentials.unwrap().password, Secret::new("p@%41/"));
    file(text).fails_with("larder.toml:1: password: the variable PW is not set");
    file("password = '${PW:-hunter2}'").fails_with("has no default");
    series("*", "url = 'http://h/?k=hunter2${NONE}'").fails_with("the variable NONE is not set");
    series("*", "url = '${V}/{start}/{end}'").variable("V", "ftp://hunter2").fails_with("must start with http");
}

#[test]
fn a_dollar_is_a_variable_or_itself_or_refused() {
    let start = |text: &str| file(format!("password = '{text}'")).variable("pw", "x");
    for (text, expected) in [
        ("a-${pw}-${pw}", "a-x-x"),
        ("pa$$word$", "pa$$word$"),
        ("$ecret", "$ecret"),
        ("k9$XY!", "k9$XY!"),
        ("a$${x!7}", "a${x!7}"),
        ("a$$pw", "a$pw"),
    ] {
        assert_eq!(start(text).settings().password, Some(Secret::new(expected)));
    }
    for text in ["$pw", "hunter2$pw", "$UNSET", "hunter2-$NOT_SET", "${hunter2!}", "${hunter2", "${{ hunter2 }}"] {
        start(text).fails_with("write $$");
    }
    file("backend = 'redis://:$PW@h'").fails_with("needs braces");
    file("[[keys]]\nmatch = 'a'\nurl = 'http://h'\nheaders = { A = 'Bearer $TOKEN' }").fails_with("needs braces");
}

#[test]
fn the_description_names_variables_and_holds_no_secret() {
    let lines = "url = '${BASE}/${V}?key=${V}&a={start}&b={end}'\nbody = '[\"hunter2\", \"${V}\"]'";
    let described =
        series("*", lines).variable("BASE", "http://u:hunter2@h").variable("V", "hunter2").settings().describe();
    assert!(described.contains(r#"url = "${BASE}/${V}?key=${V}&a={start}&b={end}""#), "{described}");
    assert!(!described.contains("hunter2"), "{described}");
}

#[test]
fn a_maxmemory_of_zero_is_no_limit() {
    assert_eq!(file("maxmemory = 0").settings().maxmemory.size, 0);
}
