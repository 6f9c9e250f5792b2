//! What each command sends, and what it makes of a reply. No back end runs here.

use std::time::Duration;

use bytes::Bytes;
use proptest::prelude::*;

use super::buckets::{BucketGet, BucketSet};
use super::invalidate::{Effect, Invalidation};
use super::lease::{Change, LeaseChange};
use super::memoget::{Found, MemoGet};
use super::memoset::MemoSet;
use super::mtget::MtGet;
use super::*;
use crate::backend::layout::unpack;
use crate::config::{self, Invocation, Settings};
use crate::resp::{Frame, Outbox, Protocol, Request, command};

const TOKEN: &str = "k.123456789012345.1.0.1.1";

fn request(line: &str) -> Request {
    Request::of(&line.split(' ').collect::<Vec<_>>())
}

fn answer(words: &[&str]) -> Answer {
    Answer::new(Frame(command(words))).unwrap()
}

fn written(write: impl FnOnce(&mut Outbox)) -> String {
    let mut out = Outbox::default();
    write(&mut out);
    String::from_utf8_lossy(&out.into_bytes()).replace("\r\n", " ")
}

fn defaults() -> Box<Settings> {
    match config::load_from(vec!["larder".into()], &Default::default(), &|_| false) {
        Ok(Invocation::Serve(settings)) => settings,
        _ => panic!("the default settings are refused"),
    }
}

#[test]
fn a_look_asks_for_a_lease_only_with_a_holder() {
    let read = MemoGet::new("k".into(), WaitOptions::default(), None);
    assert!(read.call(Terms { holder: Some(1), ..Terms::default() }).may_lease());
    assert!(!read.call(Terms::default()).may_lease());
}

#[test]
fn a_key_that_is_named_twice_gets_its_token_once() {
    let mut found = Found::meaning(&answer(&["refresh", "v", "T", ""])).unwrap();
    let twice = written(|out| (0..2).for_each(|_| _ = found.reply(Protocol::Resp3, out)));
    assert_eq!(twice, "*3 $5 stale $1 v $1 T *3 $5 stale $1 v _ ");
}

#[test]
fn only_an_error_about_one_key_leaves_the_others_their_replies() {
    let failure = Found::meaning(&answer(&["failed", "down"])).unwrap_err();
    assert_eq!(Found::of_error(failure), Ok(Found::Failed("down".into())));
    assert!(Found::of_error(Frame::from_error("NOPERM no")).is_err());
}

#[test]
fn a_value_is_sent_unless_its_mtime_is_known_and_no_later() {
    let mtget = MtGet::parse(request("MTGET k 7").args()).unwrap();
    let reply_at = |mtime: &str| {
        let stored = crate::units::Mtime::parse(mtime.as_bytes()).map(|it| it.stored().to_vec()).unwrap_or_default();
        let found = MtGet::meaning(Frame(command(&[&b"entry"[..], b"v", &stored]))).unwrap();
        written(|out| _ = mtget.reply(found.as_ref(), Protocol::Resp3, out))
    };
    assert_eq!(["6", "7", "7.1", "unknown"].map(reply_at), ["_ ", "_ ", "$1 v ", "$1 v "]);
}

#[test]
fn a_refused_store_replies_0_and_still_has_a_result_for_its_waiters() {
    let store = MemoSet::parse(&request(&format!("MEMOSET k {TOKEN} v TAG t")), None, &defaults().limits).unwrap();
    assert_eq!(&store.call(Target::Backend).needed_tags()[..], b"2:#t");
    assert_eq!((store.reply(&Ended::UNSTORED).0, store.result(&Ended::UNSTORED)), (0, Some(Loaded::Value("v".into()))));
}

#[test]
fn an_abort_is_plain_absent_or_a_failure() {
    let rules = defaults().rules;
    let change = |options| {
        LeaseChange::parse_abort(&request(&format!("LEASEABORT k {TOKEN} {options}")), &rules).map(|it| it.change)
    };
    assert_eq!(change("BACKOFF 1s"), Ok(Change::GiveUp));
    assert_eq!(change("absent"), Ok(Change::Absent));
    assert_eq!(change("ERROR x"), Ok(Change::Fail { message: "x".into(), backoff: Duration::from_secs(1) }));
    assert!(change("ABSENT ERROR x").is_err());
}

#[test]
fn an_invalidation_names_one_tag_more_than_the_ledger_keeps_at_most() {
    let tags = ["a", "a", "b", "c", "d"].map(str::as_bytes);
    let members = Invalidation::new(Effect::Invalidate, tags.into_iter(), 2).members;
    assert_eq!(unpack(&members).collect::<Vec<_>>(), [b"#a", b"#b", b"#c"]);
}

#[test]
fn a_range_is_made_of_a_look_and_of_results_and_the_rest_is_busy() {
    let read = BucketGet::parse(&request("BUCKETGET s 5 30 10s"), None).unwrap();
    let store =
        BucketSet::parse(&request("BUCKETSET s -10 10 10s * RECORDS 4 early 6 v"), None, &defaults().limits).unwrap();
    let coverage = read.meaning(&answer(&["busy"]), &[store.loaded()]).unwrap().without_tokens();
    let reply = written(|out| _ = read.reply(&coverage, Protocol::Resp3, out));
    assert_eq!(reply, "*3 $4 busy *1 *2 $1 6 $1 v *1 *3 :10 :30 _ ");
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn jitter_never_adds_and_never_takes_more_than_its_share(ttl in 1..1i64 << 52, percent in 0..100u8) {
        let left = NewValue { bytes: Bytes::new(), ttl, ..NewValue::default() }.with_jitter(percent).ttl;
        prop_assert!(left > 0 && left <= ttl && (ttl - left) * 100 <= ttl * i64::from(percent));
    }
}
