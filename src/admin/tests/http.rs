use serde_json::{Value, json};

use super::*;
use crate::admin::listener::{MAX_CONNECTIONS, MAX_HEADER_BYTES};
use crate::admin::routes::PAGE;

async fn start(backend: Backend) -> Server {
    Server::start(Metrics::new(true, 5), backend).await
}

#[tokio::test]
async fn readiness_follows_the_back_end_and_health_does_not() {
    for (backend, status, body) in [
        (Backend::Up, 200, "ok\n"),
        (Backend::Down, 503, "connection refused\n"),
        (Backend::Hung, 503, "the back end did not answer within 2s\n"),
    ] {
        let server = start(backend).await;
        let response = server.get("/readyz").await;
        assert_eq!((response.status, &*response.body), (status, body));
        assert_eq!(server.get("/healthz").await.status, 200);
    }
}

#[tokio::test]
async fn only_get_and_head_of_known_paths_are_served() {
    let server = start(Backend::Up).await;
    let head = server.request("HEAD", "/metrics").await;
    assert_eq!((head.status, &*head.body), (200, ""));
    for (method, path, status) in [("POST", "/", 405), ("DELETE", "/metrics", 405), ("GET", "/nothing", 404)] {
        assert_eq!(server.request(method, path).await.status, status, "{method} {path}");
    }
}

#[tokio::test]
async fn the_page_is_served_under_a_strict_policy() {
    let server = start(Backend::Up).await;
    for (path, media_type, text) in PAGE {
        let response = server.get(path).await;
        assert_eq!(response.body, text);
        for header in
            [&format!("content-type: {media_type}"), "content-security-policy: default-src 'none';", "nosniff"]
        {
            assert!(response.head.contains(header), "{path} lacks {header}");
        }
    }
}

#[tokio::test]
async fn the_status_spells_keys_and_lists_the_most_awaited_leases() {
    let metrics = Metrics::new(true, 5);
    metrics.recorder().key(b"<b>\0");
    let response = Server::start(metrics, Backend::Down).await.get("/status.json").await;
    let status: Value = serde_json::from_str(&response.body).unwrap();
    assert_eq!(status["problem"], "connection refused");
    assert_eq!(status["hot_keys"][0]["key"], r"<b>\x00");
    assert_eq!(
        status["leases"][0],
        json!({"key": r"held\xff", "database": 0, "remaining_seconds": null, "waiters": 99})
    );
    assert_eq!((status["leases"].as_array().unwrap().len(), &status["lease_count"]), (20, &json!(100)));
}

#[tokio::test]
async fn malformed_and_oversized_requests_are_refused() {
    let server = start(Backend::Up).await;
    assert_eq!(server.send("*1\r\n$4\r\nPING\r\n").await.status, 400);
    let unfinished = "GET / HTTP/1.1\r\nCookie: ";
    assert_eq!(
        server.send(&(unfinished.to_owned() + &"a".repeat(MAX_HEADER_BYTES - unfinished.len()))).await.status,
        431
    );
}

#[tokio::test]
async fn idle_connections_make_room_for_a_probe_and_then_time_out() {
    let server = start(Backend::Up).await;
    let mut idle = Vec::new();
    for _ in 0..MAX_CONNECTIONS {
        idle.push(server.connect().await);
    }
    assert_eq!(server.get("/healthz").await.status, 200);
    assert_eq!(idle[0].read(&mut [0]).await.unwrap(), 0);

    // The second is still served, so it was the limit that closed the first, not the timeout.
    idle[1].write_all(b"GET /healthz HTTP/1.0\r\n\r\n").await.unwrap();
    assert_eq!(idle[1].read_u8().await.unwrap(), b'H');
    assert_eq!(idle[2].read(&mut [0]).await.unwrap(), 0);
}
