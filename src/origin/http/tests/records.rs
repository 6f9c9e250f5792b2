use super::*;

const JSON: &str = "200\nContent-Type: application/json";
const LINES: &str = "200\nContent-Type: Application/X-NDJSON; charset=utf-8";

async fn payloads(head: &str, body: impl AsRef<[u8]>, records: &str, time: &str) -> Result<Vec<Bytes>, FetchError> {
    payloads_at(Server::always(response(head, body)).await.url(), &layout(records, time)).await
}

#[tokio::test]
async fn records_keep_their_text_and_order_within_the_range() {
    let kept = ["{ \"t\" : 9, \"n\":1.50,\n \"s\":\"\\u00e9é\"}", r#"{"t":0}"#, r#"{"\u0074":"99.999999999"}"#];
    let body = format!("\u{feff} [ {} ,{{\"t\":100}},{},{{\"t\":-1e-20}}, {}]\n", kept[0], kept[1], kept[2]);
    assert_eq!(payloads(JSON, body, "", "/t").await.unwrap(), kept);
}

#[tokio::test]
async fn pointers_reach_into_objects_and_arrays() {
    let body = r#"{"t": 1, "a/b": [null, {"~1": [{"at": [0, 5]}]}]}"#;
    assert_eq!(payloads(JSON, body, "/a~1b/1/~01", "/at/1").await.unwrap(), [r#"{"at": [0, 5]}"#]);
    for rows in ["[[1,7],[2,8]]", "[1,7]\n[2,8]\n"] {
        assert_eq!(payloads(JSON, rows, "", "/0").await.unwrap(), ["[1,7]", "[2,8]"]);
    }
}

#[tokio::test]
async fn times_are_exact_in_every_unit() {
    for (time_unit, text) in [
        (TimeUnit::Seconds, "1577836800.123456789"),
        (TimeUnit::Seconds, "1.577836800123456789E9"),
        (TimeUnit::Millis, "1577836800123.456789"),
        (TimeUnit::Micros, r#""1577836800123456.789""#),
        (TimeUnit::Nanos, "1577836800123456789"),
        (TimeUnit::Millis, r#""2020-01-01T01:00:00.123456789\u002B01:00""#),
    ] {
        let url = Server::always(response(JSON, format!("[[{text}]]"))).await.url();
        let layout = RecordLayout { time_unit, ..layout("", "/0") };
        let records = Fetcher::new(LIMIT).records(url, origin(), &layout, Time(0)..Time(i128::MAX)).await;
        assert_eq!(records, Ok(vec![(Time(1_577_836_800_123_456_789), format!("[{text}]").into())]));
    }
}

#[tokio::test]
async fn json_lines_work_whatever_the_content_type_and_pointer() {
    let [one, two] = [r#"{"t":1,"data":"x"}"#, r#"{"t":2,"error":"logged"}"#];
    for (head, pointer) in [(JSON, ""), (JSON, "/data"), (LINES, ""), (LINES, "/data")] {
        let body = format!("\u{feff}{one}\r\n\r\n{two}");
        assert_eq!(payloads(head, body, pointer, "/t").await.unwrap(), [one, two]);
        assert_eq!(payloads(head, format!("{one}\n"), pointer, "/t").await.unwrap(), [one]);
    }
    assert_eq!(payloads(LINES, two, "", "/t").await.unwrap(), [two]);
    let batches = format!("{{\"data\":[{one}]}}\n{{\"data\":[{two}]}}\n");
    assert_eq!(payloads(LINES, batches, "/data", "/t").await.unwrap(), [one, two]);
}

#[tokio::test]
async fn an_empty_result_must_be_unmistakable() {
    for (head, body, pointer) in [
        (JSON, "[ ]", ""),
        (JSON, r#"{"data":[],"errors":[],"error":null}"#, "/data"),
        (JSON, r#"{"t":100}"#, ""),
        (LINES, r#"{"t":500}"#, ""),
        (LINES, "", ""),
        (LINES, "\r\n", "/data"),
    ] {
        assert_eq!(payloads(head, body, pointer, "/t").await, Ok(Vec::new()), "{body}");
    }
    for (head, body, pointer, cause) in [
        (JSON, "", "", "is empty"),
        (JSON, "\u{feff}\n", "/data", "is empty"),
        (JSON, "null", "", "neither an array"),
        (JSON, r#"{"data":[{"t":1}]}"#, "", "neither an array"),
        (JSON, r#"{"message":"slow down","t":500}"#, "", "outside the range"),
        (JSON, r#"{"message":"slow down","t":500}"#, "/data", "no array of records at \"/data\""),
        (JSON, r#"{"data":null,"t":1}"#, "/data", "no array"),
        (JSON, r#"{"data":{}}"#, "/data", "no array"),
        (JSON, "[]", "/data", "no array"),
        (JSON, r#"{"error":"busy","t":1}"#, "", "reports an error"),
        (JSON, r#"{"data":[],"errors":[{"code":5}]}"#, "/data", "reports an error"),
        (LINES, r#"{"error":"busy"}"#, "", "record 1"),
        (JSON, "<html>", "", "not valid JSON"),
        ("204", "", "", "204"),
        ("404", "[]", "", "404"),
        ("410", "[]", "", "410"),
    ] {
        fails(payloads(head, body, pointer, "/t").await, cause);
    }
}

#[tokio::test]
async fn a_record_without_a_usable_time_is_named() {
    for (record, cause) in [
        ("{}", "it is missing"),
        ("null", "it is missing"),
        (r#"{"t":null}"#, "'null' is not a time"),
        (r#"{"t":"now"}"#, "'now' is not a time"),
        (r#"{"t":"2020-01-01T00:00:00"}"#, "offset"),
        (r#"{"t":1577836800000}"#, "milliseconds"),
    ] {
        let error = fails(payloads(JSON, format!(r#"[{{"t":1}},{record},{{"t":2}}]"#), "", "/t").await, cause);
        assert!(error.message.contains("record 2 has no usable time at \"/t\""), "{error}");
    }
}

#[tokio::test]
async fn json_that_is_cut_anywhere_fails() {
    let last = r#"{"data":[{"t":-1.5e1,"s":"é\u00e9","b":true}]}"#;
    for before in ["", "{\"t\":1}\n"] {
        for end in 1..last.len() {
            let body = [before.as_bytes(), &last.as_bytes()[..end]].concat();
            fails(payloads(LINES, body, "/data", "/t").await, "cut off");
        }
    }
}

#[tokio::test]
async fn long_and_deep_bodies_are_read_whole() {
    let deep = format!(r#"{{"x":{}{},"t":1}}"#, "[".repeat(100_000), "]".repeat(100_000));
    let body = format!("[{}{deep}]", r#"{"t":1},"#.repeat(100_000));
    let records = payloads("200\nContent-Encoding: gzip", gzip(body.as_bytes()), "", "/t").await.unwrap();
    assert_eq!((records.len(), records.last()), (100_001, Some(&deep.into())));
}
