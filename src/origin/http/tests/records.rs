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
        let records = records_at(url, origin(), &layout, Time(0)..Time(i128::MAX)).await.map(|fetched| fetched.records);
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
        ("204", "", "/data"),
        (JSON, r#"{"data":[]}"#, "/data/*/values"),
        (LINES, "\r\n", "/data"),
    ] {
        assert_eq!(payloads(head, body, pointer, "/t").await, Ok(Vec::new()), "{body}");
    }
    for (head, body, pointer, cause) in [
        (JSON, "", "", "is empty"),
        (JSON, "\u{feff}\n", "/data", "is empty"),
        (JSON, "7", "", "neither an array"),
        (JSON, r#"{"data":[{"t":1}]}"#, "", "neither an array"),
        (JSON, r#"{"message":"slow down","t":500}"#, "", "outside the range"),
        (JSON, r#"{"message":"slow down","t":500}"#, "/data", "no array of records at \"/data\""),
        (JSON, r#"{"data":null,"error":"busy"}"#, "/data", "reports an error"),
        (JSON, r#"{"data":[{"values":[]},{}]}"#, "/data/*/values", "no array"),
        (JSON, r#"{"data":{}}"#, "/data", "no array"),
        (JSON, "[]", "/data", "no array"),
        (JSON, r#"{"error":"busy","t":1}"#, "", "reports an error"),
        (JSON, r#"{"data":[],"errors":[{"code":5}]}"#, "/data", "reports an error"),
        (LINES, r#"{"error":"busy"}"#, "", "record 1"),
        (JSON, "<html>", "", "not valid JSON"),
        ("206", "[]", "", "206"),
        ("404", "[]", "", "404"),
        ("410", "[]", "", "410"),
    ] {
        fails(payloads(head, body, pointer, "/t").await, cause);
    }
}

#[tokio::test]
async fn a_null_is_an_empty_range_that_is_marked_as_doubtful() {
    for (body, pointer, had_null) in [
        ("null", "", true),
        (r#"{"data":null,"t":1}"#, "/data", true),
        (r#"{"data":null}"#, "/data/items", true),
        (r#"[{"values":[]},{"values":null}]"#, "/*/values", true),
        (r#"{"data":[],"other":null}"#, "/data", false),
    ] {
        let url = Server::always(response(JSON, body)).await.url();
        let fetched = records_at(url, origin(), &layout(pointer, "/t"), Time(0)..Time::from_seconds(9)).await;
        assert_eq!(fetched.map(|fetched| (fetched.records, fetched.is_doubtful)), Ok((vec![], had_null)), "{body}");
    }
}

#[tokio::test]
async fn a_star_takes_every_element_unless_a_member_has_that_name() {
    for (body, pointer) in [
        (r#"{"r":[{"v":[[1]]},{"v":[]},{"v":[[2]]}]}"#, "/r/*/v"),
        (r#"{"r":{"a":[[1]],"b":[[2]]}}"#, "/r/*"),
        (r#"{"r":[[1],[2]]}"#, "/r/*"),
        (r#"[{"s":[{"v":[[1]]}]},{"s":[{"v":[[2]]}]}]"#, "/*/s/*/v"),
        (r#"{"*":[[1],[2]],"other":[[3]]}"#, "/*"),
        ("[[[3]],[[1],[2]]]", "/-1"),
    ] {
        assert_eq!(payloads(JSON, body, pointer, "/0").await.expect(body), ["[1]", "[2]"]);
    }
}

#[tokio::test]
async fn a_body_reads_the_same_in_any_usual_encoding() {
    let record = r#"{"t":1,"s":"é"}"#;
    let text = format!("[{record}]");
    let utf16 = |mark: &str, unit: fn(u16) -> [u8; 2]| format!("{mark}{text}").encode_utf16().flat_map(unit).collect();
    let latin1: Vec<u8> = text.chars().map(|character| character as u8).collect();
    let mut zlib = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::fast());
    zlib.write_all(text.as_bytes()).unwrap();
    let zlib = zlib.finish().unwrap();
    for (header, body) in [
        ("X: y", utf16("\u{feff}", u16::to_le_bytes)),
        ("X: y", utf16("", u16::to_be_bytes)),
        ("X: y", gzip(text.as_bytes())),
        ("Content-Encoding: gzip", gzip(&gzip(text.as_bytes()))),
        ("Content-Encoding: deflate", zlib[2..zlib.len() - 4].to_vec()),
        ("Content-Encoding: deflate", zlib.clone()),
        ("Content-Type: text/json; charset=ISO-8859-1", latin1.clone()),
        ("Content-Type: text/json; charset=ISO-8859-1", text.clone().into_bytes()),
    ] {
        assert_eq!(payloads(&format!("200\n{header}"), body, "", "/t").await.expect(header), [record]);
    }
    for end in 1..zlib.len() {
        fails(
            value_at(Server::always(response("200\nContent-Encoding: deflate", &zlib[..end])).await.url()).await,
            "cut",
        );
    }
    fails(payloads(JSON, latin1, "", "/t").await, "not UTF-8");
    fails(payloads(JSON, r#"[{"t":1,"v":NaN}]"#, "", "/t").await, "no NaN");
    fails(payloads(JSON, "t,v\n1,2", "", "/t").await, "Accept header");
    fails(payloads(JSON, gzip(&vec![b' '; LIMIT + 1]), "", "/t").await, "max-origin-response-size");
}

#[tokio::test]
async fn a_pointer_that_leads_nowhere_is_answered_with_one_that_works() {
    let body = r#"{"tags":[{}],"data":{"items":[{"id":5,"meta":{"at":"2020-01-01 00:00:00"}}]}}"#;
    fails(payloads(JSON, body, "/data.items", "/at").await, r#"records = "/data/items""#);
    fails(payloads(JSON, body, "", "/at").await, r#"records = "/data/items""#);
    fails(payloads(JSON, body, "/data/items", "/at").await, r#"time = "/meta/at""#);
    fails(payloads(JSON, body, "/data/items", "/meta/at").await, r#"time-offset = "UTC""#);
    fails(payloads(JSON, r#"[{"values":[[1600000000,"1"]]}]"#, "", "/0").await, r#"add "/*/values""#);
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
