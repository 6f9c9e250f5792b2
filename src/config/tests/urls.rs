//! Listeners' addresses and back-end URLs.

use proptest::prelude::*;

use super::flags;
use crate::config::given::Given;
use crate::config::{Backend, Credentials, Secret, Target, backend_url};

fn backend(url: &str) -> Backend {
    backend_url::parse(&Given::new(url, "backend"), None).unwrap()
}

fn credentials(user: &str, password: &str) -> Option<Credentials> {
    Some(Credentials { user: (!user.is_empty()).then(|| user.into()), password: Secret::new(password) })
}

#[test]
fn listeners_take_the_usual_short_forms() {
    for (text, expected) in [
        ("7000", "127.0.0.1:7000"),
        (":7000", "0.0.0.0:7000"),
        ("localhost", "localhost:6380"),
        ("redis://127.0.0.1:0/", "127.0.0.1:0"),
        ("[::]:7000", "[::]:7000"),
        ("::1", "[::1]:6380"),
        ("unix:/run/l.sock", "unix:///run/l.sock"),
        ("/run/l.sock", "unix:///run/l.sock"),
    ] {
        assert_eq!(flags(&["--listen", text]).settings().listen[0].address.to_string(), expected);
    }
    for (text, expected) in [("off", None), (":9380", Some("0.0.0.0:9380")), ("http://[::1]/", Some("[::1]:9380"))] {
        assert_eq!(flags(&["--admin-listen", text]).settings().admin_listen.as_deref(), expected);
    }
}

#[test]
fn urls_are_read_as_people_paste_them() {
    for (url, shown, expected) in [
        ("cache", "redis://cache:6379", None),
        (" \"VALKEY://my_cache:7000/3\" ", "redis://my_cache:7000/3", None),
        ("valkeys://[::1]?db=2&protocol=3", "rediss://[::1]:6379/2", None),
        ("redis://:@h/", "redis://h:6379", None),
        ("redis://pw@h", "redis://h:6379", credentials("", "pw")),
        ("redis://default:p%40ss%zz@h", "redis://h:6379", credentials("", "p@ss%zz")),
        ("redis://app:@h", "redis://h:6379", credentials("app", "")),
        ("app:a@b/c#d:e?f@h:1/4", "redis://h:1/4", credentials("app", "a@b/c#d:e?f")),
        ("redis://h?username=app&password=p@ss", "redis://h:6379", credentials("app", "p@ss")),
        ("unix:///run/redis@1.sock", "unix:///run/redis@1.sock", None),
        ("unix://app:p@w@/run/r@1.sock?db=2", "unix:///run/r@1.sock?db=2", credentials("app", "p@w")),
        ("rediss+sentinel://:pw@a,[::1]:1/m/2", "rediss+sentinel://a:26379,[::1]:1/m/2", credentials("", "pw")),
    ] {
        let backend = backend(url);
        assert_eq!((backend.to_string().as_str(), backend.credentials), (shown, expected), "{url}");
    }
}

#[test]
fn a_bad_url_is_explained_but_not_repeated() {
    for (url, expected) in [
        ("http://:hunter2@h", "the scheme"),
        ("redis://app:hunter2", "the port"),
        ("redis://:hunter2@h:65536", "the port"),
        ("redis://:hunter2@h/zero", "the database"),
        ("redis://h/1?db=2", "two databases"),
        ("redis://h?hunter2=1", "only parameters"),
        ("redis://a,b", "one address"),
        ("::1:6379", "in brackets"),
        ("redis+sentinel://:hunter2@a,b", "mymaster"),
        ("unix://", "path is missing"),
    ] {
        flags(&["--backend", url]).fails_with(expected);
    }
}

#[test]
fn sentinels_and_data_nodes_have_separate_credentials() {
    let start = flags(&["--backend", "redis+sentinel://app@a/main", "--backend-password", "%41"]);
    let backend = start.flags(&["--sentinel-user", "watcher", "--sentinel-password", "-s"]).settings().backend;
    assert_eq!(backend.credentials, credentials("app", "%41"));
    assert!(matches!(backend.target, Target::Sentinel { credentials: own, .. } if own == credentials("watcher", "-s")));
    flags(&["--sentinel-password", "hunter2"]).fails_with("needs a redis+sentinel://");
    flags(&["--backend-password", "hunter2"]).fails_with("the embedded store has no password");
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn an_unencoded_password_never_becomes_the_host(password in "[ab1@/#:?&=,\\[\\] ]{1,12}") {
        let backend = backend(&format!("redis://app:{password}@h:1/2"));
        prop_assert_eq!(backend.to_string(), "redis://h:1/2");
        prop_assert_eq!(backend.credentials, credentials("app", &password));
    }
}
