//! Asking for smaller ranges where a reply may be cut.

use proptest::prelude::*;

use super::*;

const SECOND: i128 = 1_000_000_000;

/// Serves some `size` of the times from `start` to `end`, both included, for the path `/start/end`.
async fn cutting(times: Vec<i64>, size: usize) -> Server {
    Server::start(move |target| {
        let bounds: Vec<i64> = target[1..].split('/').map(|bound| bound.parse().unwrap()).collect();
        let rows = times.iter().zip(0..).filter(|(time, _)| (bounds[0]..=bounds[1]).contains(time));
        let rows: Vec<_> = rows.take(size).map(|(time, id)| format!("[{time},{id}]")).collect();
        response("200", format!("[{}]", rows.join(",")))
    })
    .await
}

async fn fetch(server: &Server, size: usize, seconds: Range<i64>) -> Result<Records, FetchError> {
    let rules = rules("[[series]]\nmatch = 's'\nurl = 'http://127.0.0.1/{start}/{end}'\ntime = '/0'\ntimeout = '1m'");
    let rule = rules.series_rule(b"s").unwrap();
    let request_for = |range: &Range<Time>| {
        Ok(get(server.url().join(&format!("/{}/{}", range.start.0 / SECOND, range.end.0 / SECOND)).unwrap()))
    };
    let layout = RecordLayout { page_size: Some(size), ..layout("", "/0") };
    let range = Time::from_seconds(seconds.start)..Time::from_seconds(seconds.end);
    Fetcher::new(LIMIT).records(request_for, rule.namespace.origin.as_ref().unwrap(), &layout, range, None).await
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, ..crate::seeded() })]

    #[test]
    fn every_record_comes_exactly_once_or_the_load_fails(
        times in prop::collection::vec(-200..200i64, 0..40),
        size in 2..9usize,
    ) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let fetched = runtime.block_on(async { fetch(&cutting(times.clone(), size).await, size, -150..170).await });
        let fills_a_page = |start: i64| times.iter().filter(|time| (start..=start + 1).contains(*time)).count() >= size;
        prop_assert_eq!(fetched.is_err(), (-150..170).any(fills_a_page));
        if let Ok(fetched) = fetched {
            let rows = times.iter().zip(0..).filter(|(time, _)| (-150..170).contains(*time));
            let mut expected: Vec<_> = rows.map(|(time, id)| Bytes::from(format!("[{time},{id}]"))).collect();
            let mut payloads: Vec<_> = fetched.records.into_iter().map(|(_, payload)| payload).collect();
            expected.sort();
            payloads.sort();
            prop_assert_eq!(payloads, expected);
        }
    }
}

#[tokio::test]
async fn ten_times_the_records_take_about_ten_times_the_requests() {
    let mut requests = Vec::new();
    for count in [100, 1_000] {
        let server = cutting((0..count).map(|number| number * 600).collect(), 10).await;
        assert_eq!(fetch(&server, 10, 0..count * 600).await.unwrap().records.len(), count as usize);
        requests.push(server.requests().len());
    }
    assert!(requests[1] <= 15 * requests[0], "{requests:?}");
}

#[tokio::test]
async fn an_origin_whose_replies_are_always_full_is_found_out_in_a_few_requests() {
    let server = Server::always(response("200", "[[1],[2]]")).await;
    fails(fetch(&server, 2, 0..365 * 86_400).await, "cannot name a smaller range");
    assert!(server.requests().len() < 30);
}

#[tokio::test]
async fn a_range_in_local_dates_is_split_at_local_midnights() {
    const MIDNIGHT: i64 = 1_709_218_800;
    let server = Server::start(|target| match target {
        "/2024-03-01/2024-03-02" => response("200", format!("[[{MIDNIGHT}]]")),
        "/2024-03-02/2024-03-03" => response("200", format!("[[{}]]", MIDNIGHT + 86_400)),
        _ => response("200", format!("[[{MIDNIGHT}],[{MIDNIGHT}]]")),
    })
    .await;
    let url = format!("http://{}/{{start_date}}/{{end_date}}", server.address);
    let rules =
        rules(&format!("[[series]]\nmatch = 's'\nurl = '{url}'\ntime = '/0'\npage-size = 2\nzone = 'Asia/Tokyo'"));
    let rule = rules.series_rule(b"s").unwrap();
    let (origin, zone) = (rule.namespace.origin.as_ref().unwrap(), rule.zone.as_ref());
    let request_for = |range: &Range<Time>| rule.namespace.request(b"s", Some(range), zone).map_err(FetchError::new);
    let range = Time::from_seconds(MIDNIGHT)..Time::from_seconds(MIDNIGHT + 2 * 86_400);
    let fetched = Fetcher::new(LIMIT).records(request_for, origin, &rule.layout, range, zone).await;
    assert_eq!((fetched.unwrap().records.len(), server.requests().len()), (2, 3));
}
