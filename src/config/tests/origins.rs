//! Names between quotes, local dates, and the digest of what a rule loads.

use super::{Start, file};
use crate::config::OriginRequest;
use crate::units::Time;

fn series(lines: &str) -> Start {
    file(format!("[[series]]\nmatch = 's:{{n}}'\ntime = '/t'\n{lines}"))
}

fn request(start: &Start, name: &str, seconds: [i64; 2]) -> Result<OriginRequest, String> {
    let (name, rules) = (format!("s:{name}"), start.settings().rules);
    let rule = rules.series_rule(name.as_bytes()).unwrap();
    let [start, end] = seconds.map(Time::from_seconds);
    rule.namespace.request(name.as_bytes(), Some(&(start..end)), rule.zone.as_ref())
}

#[test]
fn a_name_cannot_close_the_quotes_around_it() {
    let url = |query: &str| format!("url = '''http://h/{{start}}/{{end}}?{query} '''");
    let body = |kind, text| format!("{}\nheaders = {{ Content-Type = '{kind}' }}\nbody = '''{text} '''", url(""));
    for (lines, refused) in [
        (url(r#"q=up{{job="{n}"}}"#), "\"\\"),
        (url("q=%27a{n}b%27"), "'\\"),
        (url(r#"q="a='{n}'""#), "\"'\\"),
        (url("q=`{n}`"), "`\\"),
        (url(r#"a="x"&q={n}&b="y""#), ""),
        (body("application/json", r#"{"a":"'","q":"{n}","r":{n},"b":"'"}"#), ""),
        (body("application/json", r#"{"q":"up{job=\"{n}\"}"}"#), "\"\\"),
        (body("application/json", r#"{"a":"\\","q":"where a = '{n}'"}"#), "'\\"),
        (body("application/x-www-form-urlencoded", r#"q=up{job="{n}"}"#), "\"\\"),
        (body("text/plain", "select * from t where a = '{n}'"), "'\\"),
    ] {
        let start = series(&lines);
        let is_refused = |sign: &char| request(&start, &format!("a{sign}b"), [0, 1]).is_err();
        assert_eq!("\"'`\\ %".chars().filter(is_refused).collect::<String>(), refused, "{lines}");
    }
}

#[test]
fn what_a_header_or_body_would_take_literally_is_refused() {
    let with = |line: &str| series(&format!("url = 'http://h/{{start}}/{{end}}'\n{line}")).variable("n", "x");
    for value in ["{n}", "${n}", "from {start}", "Bearer {TOKEN}"] {
        with(&format!("headers = {{ A = '{value}' }}")).fails_with("belongs in the URL");
    }
    with(r#"headers = { A = '{"a": {"b": 1}}', B = '{21EC2020-3AEA-1069-A2DD-08002B30309D}' }"#).settings();
    with(r#"body = '["${n}"]'"#).fails_with("write {n}, without the $");
    with(r#"body = '["$TOKEN"]'"#).fails_with("needs braces");
    let body = request(&with(r#"body = '{"$gte": "$${n}"}'"#), "5", [0, 1]).unwrap().body;
    assert_eq!(body.unwrap(), r#"{"$gte": "$5"}"#);
}

#[test]
fn last_modified_cannot_be_turned_on() {
    let with = |word: &str| file(format!("[[keys]]\nmatch = 'k'\nurl = 'http://h'\nlast-modified = '{word}'"));
    with("use").fails_with("remove this line");
    with("ignore").settings();
}

#[test]
fn dates_are_local_to_the_zone() {
    for (zone, seconds, expected) in [
        // A day of 23 hours.
        ("Europe/Berlin", [1_711_839_600, 1_711_922_400], "/2024-03-31/2024-04-01"),
        ("America/Los_Angeles", [1_709_280_000, 1_709_366_401], "/2024-03-01/2024-03-03"),
        // The next day begins at 01:00.
        ("America/Havana", [1_709_960_400, 1_710_046_800], "/2024-03-09/2024-03-10"),
    ] {
        let start = series(&format!("url = 'http://h/{{start_date}}/{{end_date}}'\nzone = '{zone}'"));
        assert_eq!(request(&start, "a", seconds).unwrap().url.path(), expected);
    }
}

#[test]
fn the_source_changes_only_with_what_is_loaded() {
    const RULE: &str =
        "[[series]]\nmatch = '{a}:{b}'\nurl = 'http://u:p@${HOST}/{a}/{b}?{start}&{end}'\ntime = '/t'\n#";
    let source = |text: &str| {
        let rules = file(text).variable("HOST", "h").settings().rules;
        rules.series_rule(b"x:y.z").unwrap().namespace.source().map(<[u8]>::to_vec)
    };
    let changes = |(old, new)| source(&RULE.replace(old, new)) != source(RULE);
    // It is stored, so a build that computes another reloads every entry.
    assert_eq!(source(RULE).map(String::from_utf8), Some(Ok("c775bd0f98dc".to_owned())));
    assert_eq!(source("[[series]]\nmatch = '*'"), None);
    for edit in [
        ("${HOST}", "h:81"),
        ("http:", "https:"),
        ("{a}/{b}", "{b}/{a}"),
        ("{a}:{b}", "{a}.{b}"),
        ("{start}", "{start_ms}"),
        ("'/t'", "'/u'"),
        ("#", "method = 'POST'"),
        ("#", "body = '[1]'"),
        ("#", "records = '/data'"),
        ("#", "time-unit = 'ms'"),
        ("#", "time-offset = 'UTC'"),
        ("#", "next = '/next'"),
        ("#", "page-size = 5"),
    ] {
        assert!(changes(edit), "{edit:?}");
    }
    for edit in [
        ("${HOST}", "h"),
        ("u:p@", ""),
        ("{a}", "{renamed}"),
        ("#", "headers = { A = 'b' }\ntimeout = '1s'\nopen = '1s'\nconcurrency = 1\ncache-control = 'obey'"),
    ] {
        assert!(!changes(edit), "{edit:?}");
    }
}
