//! How long answers are kept, from the origin's headers and the rule.

use super::*;
use crate::config::Lifetime;
use crate::origin::lifetimes::{self, KeyLife};

const OBEY: &str = "ttl = '100s'\nstale = '10s'\ncache-control = 'obey'";
const FOR_EVER: Option<(i64, i64)> = Some((0, 0));

/// Each head is a response's status and headers. All but the last lead to the next, by a redirect or a `Link`.
async fn chain(heads: &[&str], body: &'static str) -> Url {
    let replies = heads.iter().zip(1..).map(|(head, next)| match next == heads.len() {
        true => response(head, body),
        false => response(&format!("{head}\nLocation: /{next}\nLink: </{next}>; rel=next"), body),
    });
    let replies: Vec<_> = replies.collect();
    Server::start(move |target| replies[target[1..].parse().unwrap_or(0)].clone()).await.url()
}

fn rule(lines: &str) -> &'static KeyRule {
    rules(&format!("[[keys]]\nmatch = 'k'\nurl = 'http://127.0.0.1/'\n{lines}")).key_rule(b"k").unwrap()
}

/// `ttl` and `stale` in seconds.
async fn key_life(lines: &str, heads: &[&str]) -> Option<(i64, i64)> {
    let rule = rule(lines);
    let fetched = value_under(rule, chain(heads, "").await, &Validators::default()).await.unwrap();
    lifetimes::of_key(rule, &fetched).map(|KeyLife { ttl, stale }| (ttl / 1000, stale / 1000))
}

/// `open` and `closed` in seconds.
async fn series_lives(lines: &str, heads: &[&str], body: &'static str) -> (u64, u64) {
    let rule = "[[series]]\nmatch = 's'\nurl = 'http://h/{start}/{end}'\nrecords = '/data'\ntime = '/t'\nclosed = '1h'";
    let rule = rules(&format!("{rule}\n{lines}")).series_rule(b"s").unwrap();
    let fetched = records_at(chain(heads, body).await, origin(), &rule.layout, Time(0)..Time(1)).await.unwrap();
    let lives = lifetimes::of_series(rule, &fetched);
    let Lifetime::For(closed) = lives.closed else { panic!("it is kept for ever") };
    (lives.open.as_secs(), closed.as_secs())
}

#[tokio::test]
async fn obey_takes_the_lifetimes_of_a_shared_cache() {
    for (header, expected) in [
        ("public", Some((100, 10))),
        ("Max-Age=60", Some((60, 10))),
        ("max-age=60, max-age=5\nCache-Control: max-age=90", Some((5, 10))),
        ("max-age=60\nCache-Control: s-maxage=\"5\" , stale-while-revalidate=9", Some((5, 9))),
        ("s-maxage=60", Some((60, 0))),
        ("max-age=60, stale-while-revalidate=30\nAge: 70", Some((0, 20))),
        ("max-age=60, must-revalidate, stale-while-revalidate=30\nAge: 15, 3", Some((45, 0))),
        ("max-age=60\nAge: old", Some((60, 10))),
        ("max-age=soon", Some((0, 10))),
        ("max-age=99999999999999999999999", Some((1 << 31, 10))),
        ("max-age=60, No-Store", None),
        ("private, stale-while-revalidate=9", None),
        ("no-cache=\"Set-Cookie\", max-age=7", Some((7, 10))),
        ("no-cache=\"Set-Cookie\"\nCache-Control: no-cache", None),
        ("note=\"a\\\", no-store, b\", max-age=7", Some((7, 10))),
        ("note=\"unclosed, no-store", None),
        ("max-age=60\nVary: Accept-Encoding", Some((60, 10))),
        ("max-age=60\nVary: Accept\nVary: Cookie, *", None),
        ("\nPragma: no-cache", None),
        ("max-age=60\nExpires: 0", Some((60, 10))),
        ("must-revalidate\nExpires: 0", None),
        ("public\nDate: Fri, 01 Jan 2100 00:00:00 GMT\nExpires: Fri, 01 Jan 2100 00:00:30 GMT\nAge: 5", Some((25, 10))),
        ("s-maxage=60\nDate: Wed, 01 Jan 2020 00:00:00 GMT", None),
    ] {
        assert_eq!(key_life(OBEY, &[&format!("200\nCache-Control: {header}")]).await, expected, "{header}");
    }
}

#[tokio::test]
async fn unset_the_rules_lifetime_comes_first_and_ignore_takes_nothing() {
    for (lines, head, expected) in [
        ("ttl = '100s'", "200\nCache-Control: no-cache, max-age=5", Some((100, 0))),
        ("ttl = '100s'", "200\nCache-Control: private", None),
        ("ttl = '100s'", "404\nCache-Control: no-store", None),
        ("", "404\nCache-Control: max-age=5", Some((30, 0))),
        ("", "200\nCache-Control: max-age=5, stale-while-revalidate=9", Some((5, 9))),
        ("", "200\nCache-Control: no-cache", None),
        ("", "200\nExpires: Thu, 01 Jan 1970 00:00:00 GMT", None),
        ("", "200", FOR_EVER),
        ("cache-control = 'ignore'", "200\nCache-Control: no-store", FOR_EVER),
        (OBEY, "404\nCache-Control: max-age=5, stale-while-revalidate=9", Some((5, 0))),
    ] {
        assert_eq!(key_life(lines, &[head]).await, expected, "{lines}: {head}");
    }
}

#[tokio::test]
async fn a_value_lasts_no_longer_than_the_redirects_to_it() {
    let year = "200\nCache-Control: max-age=31536000";
    for (lines, heads, expected) in [
        (OBEY, ["302\nCache-Control: max-age=5", year], Some((5, 10))),
        (OBEY, ["302\nCache-Control: max-age=5000", "200"], Some((100, 10))),
        (OBEY, ["307", year], None),
        (OBEY, ["301", year], Some((31_536_000, 10))),
        ("", ["302", "200"], None),
        ("ttl = '100s'", ["302", year], Some((100, 0))),
        ("ttl = '100s'", ["301\nCache-Control: no-store", year], None),
    ] {
        assert_eq!(key_life(lines, &heads).await, expected, "{lines}: {heads:?}");
    }
}

#[tokio::test]
async fn a_304_does_not_renew_an_expiry_that_has_passed() {
    let head = "ETag: \"1\"\nDate: Fri, 01 Jan 2100 00:00:00 GMT\nExpires: Fri, 01 Jan 2100 00:00:30 GMT";
    let replies = [response("304\nDate: Fri, 01 Jan 2100 00:01:00 GMT", ""), response(&format!("200\n{head}"), "")];
    let replies = std::sync::Mutex::new(replies.to_vec());
    let url = Server::start(move |_| replies.lock().unwrap().pop().unwrap()).await.url();
    let rule = rule("");
    let first = value_under(rule, url.clone(), &Validators::default()).await.unwrap();
    let second = value_under(rule, url, &Validators::unpack(&first.validators.pack())).await.unwrap();
    assert_eq!((lifetimes::of_key(rule, &second), second.content), (None, Content::NotModified));
}

#[tokio::test]
async fn buckets_last_as_long_as_their_shortest_lived_page() {
    let (obey, day) = ("cache-control = 'obey'", "200\nCache-Control: max-age=86400");
    for (lines, heads, expected) in [
        (obey, [day, day], (600, 86_400)),
        (obey, [day, "200"], (600, 3600)),
        (obey, ["200\nCache-Control: max-age=5", day], (5, 5)),
        (obey, ["302", day], (0, 0)),
        ("", ["200\nCache-Control: no-cache", day], (600, 3600)),
        ("", [day, "200\nCache-Control: private"], (0, 0)),
        ("cache-control = 'ignore'", [day, "200\nCache-Control: private"], (600, 3600)),
    ] {
        assert_eq!(series_lives(lines, &heads, r#"{"data":[]}"#).await, expected, "{lines}: {heads:?}");
    }
}

#[tokio::test]
async fn an_answer_with_warnings_is_kept_for_open_at_most() {
    let warned = r#"{"data":[],"warnings":["a store did not answer"]}"#;
    assert_eq!(series_lives("", &["200"], warned).await, (600, 600));
    assert_eq!(series_lives("skip-checks = ['warnings']", &["200"], warned).await, (600, 3600));
    assert_eq!(series_lives("", &["200"], r#"{"data":[],"warnings":[]}"#).await, (600, 3600));
}
