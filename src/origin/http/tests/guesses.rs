//! Responses that may be incomplete or an error, and those that only look so.

use super::*;
use crate::config::Check;

const MARCH: i64 = 1_709_251_200;

async fn count(body: &str, layout: &RecordLayout) -> Result<usize, FetchError> {
    let url = Server::always(response("200", body)).await.url();
    let day = Time::from_seconds(MARCH)..Time::from_seconds(MARCH + 86_400);
    Ok(records_at(url, origin(), layout, day).await?.records.len())
}

fn beside_a_record(members: &str) -> String {
    format!(r#"{{"result":{{"data":[{{"t":{MARCH}}}],{members}}}}}"#)
}

/// The guess names its cause and how to skip it, and skipping it works.
async fn is_refused(body: &str, layout: RecordLayout, check: Check, cause: &str) {
    let error = fails(count(body, &layout).await, cause);
    assert!(error.message.contains(&format!("skip-checks = [{:?}]", check.name())), "{error}");
    assert!(count(body, &RecordLayout { skipped_checks: vec![check], ..layout }).await.is_ok(), "{body}");
}

#[tokio::test]
async fn a_last_page_that_says_there_is_more_is_refused() {
    for (members, cause) in [
        (r#""has_more":true"#, r#"at "/result/has_more""#),
        (r#""hasMore":"true","next":null"#, "page-size"),
        (r#""next":"/p?token=hunter2""#, r#"next = "/result/next""#),
        (r#""_links":{"next":{"href":"?p=2"}}"#, r#"next = "/result/_links/next/href""#),
        (r#""links":[{"rel":"self"},{"rel":"next","href":"/2"}]"#, r#"next = "/result/links/1/href""#),
        (r#""@odata.nextLink":"https://h/2","truncated":false"#, "next = "),
        (r#""response_metadata":{"next_cursor":"a"}"#, r#"cursor = "/result/response_metadata/next_cursor""#),
        (r#""nextPageToken":"a""#, "cursor-parameter"),
        (r#""pageInfo":{"hasNextPage":true}"#, "there is more"),
        (r#""meta":{"pagination":{"total_pages":3}}"#, "total_pages"),
        (r#""IsTruncated":true"#, "IsTruncated"),
        (r#""last":false"#, "/result/last"),
    ] {
        is_refused(&beside_a_record(members), layout("/result/data", "/t"), Check::MorePages, cause).await;
    }
}

#[tokio::test]
async fn errors_around_the_records_are_refused() {
    for members in [r#""error":"key hunter2""#, r#""errors":[{"code":5}]"#, r#""success":false"#, r#""Status":"ERROR""#]
    {
        let outside = format!(r#"{{{members},"result":{{"data":[]}}}}"#);
        for body in [beside_a_record(members), outside] {
            is_refused(&body, layout("/result/data", "/t"), Check::ErrorMarkers, "reports an error").await;
        }
    }
    let lines = |time| format!("{{\"t\":{MARCH}}}\n{{\"t\":{time},\"status\":\"error\"}}");
    is_refused(&lines(MARCH + 86_401), layout("", "/t"), Check::ErrorMarkers, "record 2 reports an error").await;
    assert_eq!(count(&lines(MARCH + 86_400), &layout("", "/t")).await, Ok(1));
    assert_eq!(count(&lines(MARCH), &layout("", "/t")).await, Ok(2));
}

#[tokio::test]
async fn a_reply_that_counts_more_records_than_it_has_is_refused() {
    for (members, place) in [
        (r#""total":2,"count":1"#, "/result/total"),
        (r#""totalCount":"2","has_more":false"#, "/result/totalCount"),
        (r#""total":{"value":2,"relation":"eq"}"#, "/result/total"),
        (r#""meta":{"pagination":{"total_entries":2}}"#, "/result/meta/pagination/total_entries"),
    ] {
        let cause = format!("counts 2 records at {place:?}, but has 1");
        is_refused(&beside_a_record(members), layout("/result/data", "/t"), Check::Totals, &cause).await;
    }
    is_refused(r#"{"total":2,"data":[]}"#, layout("/data", "/t"), Check::Totals, "but has 0").await;
}

#[tokio::test]
async fn a_total_covers_all_pages_and_the_records_that_are_dropped() {
    for (header, is_whole) in [
        ("X-Total-Count: 3", true),
        ("X-Total-Count: 4", false),
        ("Content-Range: 0-1/4", false),
        ("Content-Range: 0-1/*\nX-Total: 3", true),
        ("Content-Range: bytes 0-8/9\nX-Total: 3", true),
    ] {
        let server = Server::start(move |target| match target {
            "/2" => response("200\nX-Total-Count: 9", "[[500]]"),
            _ => response(&format!("200\n{header}\nLink: </2>; rel=next"), "[[1],[2]]"),
        });
        let fetched = payloads_at(server.await.url(), &layout("", "/0")).await;
        if is_whole {
            assert_eq!(fetched.unwrap().len(), 2, "{header}");
        } else {
            fails(fetched, "header, but has 3");
        }
    }
}

#[tokio::test]
async fn a_reply_of_which_a_part_failed_is_refused() {
    for members in [
        r#""_shards":{"total":5,"successful":4,"failed":1}"#,
        r#""_clusters":{"total":2,"successful":1,"skipped":1}"#,
        r#""timed_out":true"#,
        r#""isPartial":true"#,
        r#""responseHeader":{"partialResults":true}"#,
        r#""failures":[{"reason":"hunter2"}]"#,
    ] {
        is_refused(&beside_a_record(members), layout("/result/data", "/t"), Check::ErrorMarkers, "reports an error")
            .await;
    }
    let with_flag = async |flag| {
        let url = Server::always(response(&format!("200\nX-Partial-Response: {flag}"), "[]")).await.url();
        payloads_at(url, &layout("", "/0")).await
    };
    fails(with_flag("true").await, "x-partial-response header that it is partial");
    assert_eq!(with_flag("False").await, Ok(vec![]));
}

#[tokio::test]
async fn what_only_resembles_a_marker_is_cached() {
    for members in [
        r#""next":null,"nextCursor":"","next_cursor_str":"0","next_offset":-1,"links":{"next":{"href":null}}"#,
        r#""has_more":false,"next":"/later""#,
        r#""total":1,"count":0,"total_count":9.5,"pages":{"total":1},"total_pages":1,"cursor":"this-page","previous":"/1","last":"/9""#,
        r#""error":{"code":0,"message":""},"errors":[],"success":true,"status":"ok""#,
        r#""_shards":{"total":5,"skipped":4,"failed":0},"timed_out":false,"isPartial":false,"failures":[]"#,
        r#""query":{"next":"x","error":"y"}"#,
    ] {
        assert_eq!(count(&beside_a_record(members), &layout("/result/data", "/t")).await, Ok(1), "{members}");
    }
    assert_eq!(count(r#"{"data":[],"has_more":true,"next":"/2"}"#, &layout("/data", "/t")).await, Ok(0));
    let record = format!(r#"{{"t":{MARCH},"status":"error","next":"/x","has_more":true}}"#);
    for body in [format!("[{record}]"), record] {
        assert_eq!(count(&body, &layout("", "/t")).await, Ok(1), "{body}");
    }
}

#[tokio::test]
async fn times_that_fit_only_under_another_unit_are_refused() {
    let body = |unit: TimeUnit| format!("[[{}]]", i128::from(MARCH) * 10_i128.pow(9 - unit.places()));
    for actual in TimeUnit::ALL {
        for time_unit in TimeUnit::ALL {
            let counted = count(&body(actual), &RecordLayout { time_unit, ..layout("", "/0") }).await;
            if time_unit == actual {
                assert_eq!(counted, Ok(1));
            } else {
                fails(counted, &format!("time-unit = {:?}", actual.name()));
            }
        }
    }
    is_refused("[[20240301]]", layout("", "/0"), Check::TimeUnit, "dates without dashes").await;
    let in_millis = RecordLayout { time_unit: TimeUnit::Millis, ..layout("", "/0") };
    assert_eq!(count(&format!("[[{MARCH}],[{MARCH}000]]"), &in_millis).await, Ok(1));
    assert_eq!(count("[[1600000000000],[0]]", &in_millis).await, Ok(0));
    is_refused(&body(TimeUnit::Seconds), in_millis, Check::TimeUnit, "fit the range only").await;
}
