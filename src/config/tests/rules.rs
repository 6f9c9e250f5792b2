//! Reading the four kinds of rule.

use std::time::Duration;

use super::file;
use crate::config::{Lifetime, Secret, TimeUnit, WhenBackendIsDown};
use crate::units::{Time, TimeSpec};

const LOADERS: &str = "[[keys]]\nmatch = 'k:{id}'\nurl = 'http://h/{id}'\n\
                       [[series]]\nmatch = 's:{id}'\nurl = 'http://h/{id}/{start}/{end}'\ntime = '/t'\n";

#[test]
fn a_key_rule_has_its_lifetimes_tags_and_headers() {
    let text = "[[keys]]\nmatch = 'likes:{{{user}}}'\nttl = '5m'\nstale = '1h'\ntags = 'user:{user}'\n\
                url = 'http://h/{user}'\n[keys.headers]\nX_Token = 'Bearer ${TOKEN} $1'";
    let rules = file(text).variable("TOKEN", "abc\n").settings().rules;
    let rule = rules.key_rule(b"likes:{42}").unwrap();
    assert_eq!([rule.ttl.unwrap(), rule.stale.unwrap(), rule.absent], [300, 3600, 30].map(Duration::from_secs));
    assert_eq!(rule.namespace.tags(b"likes:{42}"), [b"user:42"]);
    assert_eq!(rule.namespace.origin.as_ref().unwrap().headers, [("X_Token".into(), Secret::new("Bearer abc $1"))]);
    assert!(rules.series_rule(b"likes:{42}").is_none());
}

#[test]
fn a_series_rule_puts_the_range_in_its_url() {
    let text = "[[series]]\nmatch = 'tx:{w}'\nclosed = 'NEVER'\ntime = '/t'\ntime_unit = 'ms'\n\
                url = 'http://h/{w}?a={start}&b={end}&c={start_rfc3339}&d={end_rfc3339}'";
    let rules = file(text).settings().rules;
    let rule = rules.series_rule(b"tx:a b").unwrap();
    assert_eq!((rule.closed, rule.layout.time_unit), (Some(Lifetime::Forever), TimeUnit::Millis));
    assert_eq!((rule.buckets_per_request, rule.concurrency), (None, 8));
    assert_eq!(
        rule.namespace
            .request(b"tx:a b", Some(&(Time::from_seconds(-60)..Time::from_seconds(60))), None)
            .unwrap()
            .url
            .as_str(),
        "http://h/a%20b?a=-60&b=60&c=1969-12-31T23%3A59%3A00Z&d=1970-01-01T00%3A01%3A00Z"
    );
}

#[test]
fn a_rule_has_its_limits_with_or_without_a_url() {
    let shared = "match = 'a'\nmax-loads = 20\nwhen-backend-is-down = 'fail'";
    let text = format!("[[keys]]\n{shared}\nttl = '1m'\njitter = '10%'\n[[series]]\n{shared}\nzone = 'asia/tokyo'");
    let rules = file(text).settings().rules;
    let (key, series) = (rules.key_rule(b"a").unwrap(), rules.series_rule(b"a").unwrap());
    assert_eq!((key.jitter, series.zone.as_ref().unwrap().iana_name()), (10, Some("Asia/Tokyo")));
    for namespace in [&key.namespace, &series.namespace] {
        assert_eq!((namespace.max_loads, namespace.when_backend_is_down), (Some(20), Some(WhenBackendIsDown::Fail)));
    }
}

#[test]
fn a_label_keeps_its_id_across_reloads() {
    let id = |text: &str, key: &[u8]| file(text).settings().rules.key_rule(key).unwrap().namespace.label.id;
    let before = "[[keys]]\nmatch = 'old'";
    let after = "[[keys]]\nmatch = 'new'\n[[keys]]\nmatch = 'old'";
    assert_eq!(id(before, b"old"), id(after, b"old"));
    assert_ne!(id(after, b"new"), id(after, b"old"));
}

#[test]
fn a_bad_namespace_gives_line_and_remedy() {
    for (section, lines, expected) in [
        ("keys", "tll = '1s'", ":3: tll: unknown key in [[keys]]; the nearest is `ttl`"),
        ("keys", "stale = '1s'", ":3: stale: this needs `ttl`"),
        ("keys", "timeout = '1s'", "this needs `url`"),
        ("keys", "tags = ['a',\n'{usr}']", ":4: tags: unknown name {usr}; the nearest is {user}"),
        ("keys", "tags = '{id}'", "unknown name {id}; the choices are {user}"),
        ("keys", "tags = 'user:${user}'", "write {user} for a capture"),
        ("keys", "ttl = '6M'", "write 6m for minutes, or 180d for months"),
        ("keys", "jitter = '10%'", "this needs `ttl`"),
        ("keys", "ttl = '1m'\njitter = 10", "as in 10%"),
        ("keys", "max-loads = 0", "from 1"),
        ("series", "zone = 'Berlin'", "'Berlin' is not a time zone"),
        ("keys", "tags = '{user'", "a literal one is {{"),
        ("keys", "url = 'http://{user}.h/?hunter2'", "not in its host"),
        ("keys", "url = 'http://h:{user}/'", "not in its host"),
        ("keys", "url = 'http://h{user}'", "not in its host"),
        ("keys", "url = 'http:///{user}'", "no host"),
        ("keys", "url = '{user}://h/'", "must start with http"),
        ("keys", "url = 'http://h/%2{user}'", "unfinished % escape"),
        ("keys", "url = 'http://h/a\\{user}'", "backslash"),
        ("keys", "url = 'http://a:hunter2@h:port/'", "not valid"),
        ("keys", "url = 'http://h/{start}'", "unknown name {start}"),
        ("keys", "url = 'http://h'\nheaders = { A = 'hunter2 ${NONE}' }", ":4: A: the variable NONE is not set"),
        ("keys", "url = 'http://h'\nheaders = { A = \"hunter2\\r\\nB: c\" }", "line break"),
        ("keys", "url = 'http://h'\nheaders = { 'A: hunter2' = '' }", "header's name"),
        ("keys", "url = 'http://h'\nheaders = ['A: hunter2']", "write a table"),
        ("series", "url = 'http://h/{start}'\ntime = '/t'", "needs {end} or {end_rfc3339}"),
        ("series", "url = 'http://h/{start}/{ned}'\ntime = '/t'", "the nearest is {end}"),
        ("series", "url = 'http://h/{start}/{end}'", ":3: url: this needs `time`"),
        ("series", "url = 'http://h/{start}/{end}'\ntime = 'meta.at'", "write \"/meta/at\""),
    ] {
        file(format!("[[{section}]]\nmatch = 'a:{{user}}'\n{lines}")).fails_with(expected);
    }
    file("\n[[keys]]\nttl = '1s'").fails_with("larder.toml:2: `match` is missing");
    file("[[keys]]\nmatch = '{a}:{a}'").fails_with("captured twice");
    file("[[keys]]\nmatch = 'a:*:b:*'").fails_with(r#"only a final * is a wildcard; write "a:{part1}:b:*""#);
    file("[[keys]]\nmatch = 'a:{id}:*:b'").fails_with(r#"write "a:{id}:{part1}:b""#);
    file("[[keys]]\nmatch = '${APP}:*'").fails_with("variables are not expanded here");
    file("[[keys]]\nmatch = ''").fails_with("the pattern is empty");
    file("[[series]]\nmatch = '{end}'").fails_with("another name");
}

#[test]
fn a_bad_way_to_load_a_series_gives_the_remedy() {
    for (lines, expected) in [
        ("records = '$.data[*].items'", r#"write "/data/*/items""#),
        ("records = '.results[].rows[0]'", r#"write "/results/*/rows/0""#),
        (r#"next = 'meta["a/b.c"]'"#, r#"write "/meta/a~1b.c""#),
        ("records = '$'", r#"write """#),
        ("next = '/data/*/id'", "last element is -1"),
        ("cursor = '/id'", "needs `cursor-parameter`"),
        ("cursor = '/id'\ncursor-parameter = '&after='", "bare name"),
        ("cursor = '/id'\ncursor-parameter = 'after'\nnext = '/next'", "not both"),
        ("method = 'PUT'", "one of get, post"),
        ("method = 'GET'\nbody = '{}'", r#"needs method = "POST""#),
        (r#"body = '{"key": "hunter2", }'"#, "not JSON"),
        (r#"body = '{"key": "hunter2 {usr}"}'"#, "the nearest is {user}"),
        ("skip-checks = ['paging']", "one of more-pages, error-markers, time-unit"),
        ("time-offset = 'Europe/Paris'", "fixed offset"),
        ("closed = 'forever'", "or never"),
        ("tags-header = 'Cache-Tag'", "unknown key in [[series]]"),
    ] {
        let rule = "[[series]]\nmatch = '{user}'\nurl = 'http://h/{start}/{end}'\ntime = '/t'";
        file(format!("{rule}\n{lines}")).fails_with(expected);
    }
}

#[test]
fn warm_jobs_get_unique_names_and_a_range() {
    let job = "[[warm]]\nevery = '1m'\n";
    let text = format!(
        "{LOADERS}{job}keys = 'k:1'\n{job}keys = ['k:2']\nname = 'k:1'\n\
         {job}series = 's:1'\nfrom = 2020-01-01\nto = 2020-02-01T00:00:00Z\nwidth = '1d'"
    );
    let rules = file(text).settings().rules;
    assert_eq!(rules.warm.iter().map(|job| &job.name).collect::<Vec<_>>(), ["k:1-2", "k:1", "s:1"]);
    let range = rules.warm[2].range.as_ref().unwrap();
    let seconds = |time: TimeSpec| time.resolve(Time(0)).floor_seconds();
    assert_eq!((seconds(range.from), seconds(range.to), range.width.as_str()), (1_577_836_800, 1_580_515_200, "1d"));
}

#[test]
fn a_warm_job_that_could_never_run_is_refused() {
    for (lines, expected) in [
        ("", "needs `keys` or `series`"),
        ("keys = 'other'", "`other` cannot be loaded: no [[keys]] rule matches it"),
        ("keys = 'plain'", "it matches `plain`, but the rule has no url"),
        ("keys = 'k:*'", "whole names"),
        ("keys = 'k:{id}'", "whole names"),
        ("keys = 'k:..'", "`..` segment"),
        ("keys = 'k:1'\nwidth = '1d'", "this needs `series`"),
        ("series = 's:1'\nwidth = '1d'", "`from` is missing"),
        ("series = 's:1'\nfrom = 'now+1d'\nwidth = '1d'", "later than `to`"),
        ("series = 's:1'\nfrom = 'now-1d'\nwidth = '1.5s'", "whole number of seconds"),
        ("series = 's:1'\nfrom = 'now-1d'\nwidth = '1s'", "the most is 10000"),
        ("keys = 'k:1'\nname = 'a'\n[[warm]]\nkeys = 'k:2'\nname = 'a'\nevery = '1m'", "another warm job"),
    ] {
        file(format!("{LOADERS}[[keys]]\nmatch = 'plain'\n[[warm]]\nevery = '1m'\n{lines}")).fails_with(expected);
    }
}

#[test]
fn a_command_is_compiled_but_not_run() {
    let command = |name: &str, source: &str| {
        file(format!("[[commands]]\nname = '{name}'\nscript = 'a.lua'\nkeys = 2")).beside("a.lua", source)
    };
    let source = "#!lua flags=no-writes\nerror('ran')";
    let loaded = command("my.limit", source).settings().rules.commands[0].clone();
    assert_eq!((loaded.name.as_str(), loaded.source.as_str(), loaded.keys), ("MY.LIMIT", source, 2));
    command("a", "#!lua\nlocal a = 1\nif a then return ) end").fails_with("a.lua:3: unexpected symbol");
    command("a", "#!/usr/bin/lua\n").fails_with("a.lua:1: ");
    command("get", "").fails_with("larder.toml:2: name: GET is already a command");
    command("two words", "").fails_with("one word");
}
