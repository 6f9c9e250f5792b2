use tokio::io::AsyncReadExt;

use super::*;

const MODIFIED: &str = "Wed, 01 Jan 2020 00:00:00 GMT";

async fn value_from(reply: impl Into<Vec<u8>>) -> Result<Fetched, FetchError> {
    value_at(Server::always(reply).await.url()).await
}

#[tokio::test]
async fn a_value_keeps_its_bytes_and_connections_are_pooled() {
    let server = Server::always(response("200", b"\xef\xbb\xbf\0\xff")).await;
    let fetcher = Fetcher::new(LIMIT);
    for _ in 0..3 {
        let body = Bytes::from_static(b"\xef\xbb\xbf\0\xff");
        let fetched = fetcher.value(&get(server.url()), origin(), key_rule(""), &Validators::default()).await.unwrap();
        assert_eq!((fetched.content, fetched.validators), (Content::Value(body), Validators::default()));
    }
    assert_eq!(server.connections(), 1);
    server.assert_every_request_signed_in();
    let head = &server.requests()[0];
    assert!(head.contains("user-agent: larder/") && head.contains("accept-encoding: gzip\r\n"), "{head}");
}

#[tokio::test]
async fn a_refresh_is_conditional_on_the_etag_of_the_same_url() {
    let server = Server::start(|target| match target {
        "/one" => response(&format!("200\nETag: W/\"v1\"\nLast-Modified: {MODIFIED}"), "one"),
        "/two" => response("304", ""),
        _ => response(&format!("302\nLocation: {}", target.replace("/to", "")), ""),
    })
    .await;
    let url = |path| server.url().join(path).unwrap();
    let stored = Validators::unpack(&value_at(url("/to/one")).await.unwrap().validators.pack());
    assert_eq!(body_of(value_under(key_rule(""), url("/to/one"), &stored).await), "one");
    fails(value_under(key_rule(""), url("/to/two"), &stored).await, "304 Not Modified");
    let conditional = |head: &String| head.contains("if-none-match: w/\"v1\"\r\n");
    assert_eq!(
        server.requests().iter().map(conditional).collect::<Vec<_>>(),
        [false, false, false, true, false, false]
    );
    assert!(!server.requests().concat().contains("if-modified-since"));
}

#[test]
fn validators_survive_packing() {
    for packed in ["", "\"v1\"\n\0u12ab", "\"v1\"\n\0u12ab\0ta b\0cmax-age=1\0e0"] {
        assert_eq!(Validators::unpack(packed.as_bytes()).pack(), packed.as_bytes());
    }
}

#[test]
fn damaged_validators_and_those_without_a_url_make_no_condition() {
    let long = format!("{}\n\0u12ab", "a".repeat(2000));
    for packed in ["\"v1\"\n", "\nyesterday", "\"v1\"\nyesterday\0ta\0cmax-age=1", "a\r\nX-Forged: 1\n\0u12ab", &long] {
        assert_eq!(Validators::unpack(packed.as_bytes()).condition(key_rule("")), None, "{packed}");
    }
}

#[tokio::test]
async fn only_200_is_a_value() {
    assert_eq!(body_of(value_from(response("200", "")).await), "");
    for status in ["404", "410"] {
        assert_eq!(value_from(response(status, "no")).await.unwrap().content, Content::Absent);
    }
    for status in ["202", "204", "206", "302", "401", "429", "500", "599"] {
        assert_eq!(fails(value_from(response(&format!("{status} hunter2"), "")).await, status).retry_after, None);
    }
}

#[tokio::test]
async fn retry_after_is_seconds_or_a_date_and_at_most_a_day() {
    for (header, seconds) in [
        ("120", Some(120)),
        ("99999999999999999999999", Some(86_400)),
        ("Wed, 01 Jan 2020 00:00:30 GMT\nDate: Wed, 01 Jan 2020 00:00:00 GMT", Some(30)),
        (MODIFIED, Some(0)),
        ("Fri, 31 Dec 9999 00:00:00 GMT", Some(86_400)),
        ("-5", None),
    ] {
        let error = fails(value_from(response(&format!("429\nRetry-After: {header}"), "")).await, "429");
        assert_eq!(error.retry_after, seconds.map(Duration::from_secs), "{header}");
    }
}

#[tokio::test]
async fn chunked_and_gzip_bodies_are_decoded() {
    let chunked = "HTTP/1.1 200\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n1\r\nc\r\n0\r\n\r\n";
    assert_eq!(body_of(value_from(chunked).await), "abc");
    let two_members = [gzip(b"ab"), gzip(b"c")].concat();
    assert_eq!(body_of(value_from(response("200\nContent-Encoding: GZIP", two_members)).await), "abc");
    fails(value_from(response("200\nContent-Encoding: gzip", "this is plain text")).await, "not valid gzip");
    fails(value_from(response("200\nContent-Encoding: br", "abc")).await, "Content-Encoding");
}

#[tokio::test]
async fn a_cut_off_body_fails() {
    let start = "HTTP/1.1 200\r\nConnection: close\r\n";
    let zipped = gzip(b"abcdef");
    fails(value_from(format!("{start}Content-Length: 9\r\n\r\nabc")).await, "cut off");
    fails(value_from(format!("{start}Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n")).await, "cut off");
    for end in 0..zipped.len() {
        let head = format!("{start}Content-Encoding: gzip\r\n\r\n");
        fails(value_from([head.as_bytes(), &zipped[..end]].concat()).await, "cut off");
    }
}

#[tokio::test]
async fn the_size_limit_applies_to_what_is_declared_sent_or_decompressed() {
    let zipped = |size| response("200\nContent-Encoding: gzip", gzip(&vec![b'a'; size]));
    assert_eq!(body_of(value_from(response("200", vec![b'a'; LIMIT])).await).len(), LIMIT);
    assert_eq!(body_of(value_from(zipped(LIMIT)).await).len(), LIMIT);
    let declared = b"HTTP/1.1 200\r\nContent-Length: 99999999999\r\n\r\n".to_vec();
    let unending = [&b"HTTP/1.1 200\r\n\r\n"[..], &vec![b'a'; LIMIT + 1]].concat();
    for reply in [declared, unending, zipped(LIMIT + 1)] {
        fails(value_from(reply).await, "max-origin-response-size (1mb)");
    }
}

#[tokio::test]
async fn a_large_compressed_body_is_whole_up_to_the_limit() {
    let megabyte = gzip(&vec![b'a'; 1 << 20]);
    let url = Server::always(response("200\nContent-Encoding: gzip", megabyte.repeat(5))).await.url();
    let fetch = async |limit| {
        Fetcher::new(limit).value(&get(url.clone()), origin(), key_rule(""), &Validators::default()).await
    };
    assert_eq!(body_of(fetch(5 << 20).await), vec![b'a'; 5 << 20]);
    fails(fetch((5 << 20) - 1).await, "max-origin-response-size");
}

#[tokio::test]
async fn the_timeout_covers_the_head_and_the_body() {
    let rule = key_rule("timeout = '50ms'");
    for reply in ["", "HTTP/1.1 200\r\nContent-Length: 9\r\n\r\nabc"] {
        let url = Server::always(reply).await.url();
        fails(value_under(rule, url, &Validators::default()).await, "timeout of 50ms");
    }
}

#[tokio::test]
async fn refused_and_reset_connections_are_named() {
    let not_listening = tokio::net::TcpSocket::new_v4().unwrap();
    not_listening.bind(([127, 0, 0, 1], 0).into()).unwrap();
    fails(value_at(server::url(not_listening.local_addr().unwrap())).await, "refused");

    let (listener, address) = server::listen().await;
    tokio::spawn(async move {
        // Closing with unread bytes sends a reset.
        listener.accept().await.unwrap().0.read_u8().await.unwrap();
    });
    fails(value_at(server::url(address)).await, "reset");
}

#[tokio::test]
async fn redirects_stay_on_the_origin_and_end() {
    let server = Server::start(|target| match target {
        "/api/second?a=1" => response("308\nLocation: /third", ""),
        "/third" => response("200", "found"),
        _ => response("302\nLocation: second?a=1#part", ""),
    })
    .await;
    assert_eq!(body_of(value_at(server.url()).await), "found");
    server.assert_every_request_signed_in();

    let elsewhere = Server::always(response("200", "private")).await;
    fails(value_from(response(&format!("301\nLocation: {}", elsewhere.url()), "")).await, "another origin");
    assert_eq!(elsewhere.connections(), 0);
    fails(value_from(response("307\nLocation: /again", "")).await, "more than 10 times");
}
