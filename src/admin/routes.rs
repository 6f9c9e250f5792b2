//! Which path gives what.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use axum::{Json, Router};
use prometheus_client::encoding::prometheus_text;

use super::Admin;
use super::access::KeyNames;
use super::exposition::Scrape;
use super::status::Status;

const JAVASCRIPT: &str = "text/javascript; charset=utf-8";

/// The status page's files: path, media type and text.
pub const PAGE: [(&str, &str, &str); 6] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/status.js", JAVASCRIPT, include_str!("page/status.js")),
    ("/plot.js", JAVASCRIPT, include_str!("page/plot.js")),
    ("/format.js", JAVASCRIPT, include_str!("page/format.js")),
];

/// Trusted Types make the browser refuse to parse any string as markup, so a key can only ever be text.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

pub fn router(admin: Arc<Admin>) -> Router {
    let page = PAGE.into_iter().fold(Router::new(), |router, (path, media_type, text)| {
        router.route(path, get(([(header::CONTENT_TYPE, media_type)], text)))
    });
    page.route("/healthz", get("ok\n"))
        .route("/readyz", get(readyz))
        .route("/metrics", get(metrics))
        .route("/status.json", get(status))
        .route("/sign-in", get(sign_in))
        .fallback((StatusCode::NOT_FOUND, "not found: try /, /metrics, /healthz or /readyz\n"))
        .layer(map_response(add_policies))
        .with_state(admin)
}

async fn readyz(State(admin): State<Arc<Admin>>) -> (StatusCode, String) {
    match admin.readiness().await {
        Ok(()) => (StatusCode::OK, "ok\n".into()),
        Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("{cause}\n")),
    }
}

async fn metrics(State(admin): State<Arc<Admin>>) -> Result<impl IntoResponse, StatusCode> {
    let text = Scrape::take(&admin).await.into_text().map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(header::CONTENT_TYPE, prometheus_text::CONTENT_TYPE)], text))
}

async fn status(State(admin): State<Arc<Admin>>, headers: HeaderMap) -> Json<Status> {
    Json(Status::take(&admin, admin.key_names(&headers)).await)
}

/// Makes a browser ask for the password, which it then sends with the page's other requests.
async fn sign_in(State(admin): State<Arc<Admin>>, headers: HeaderMap) -> Response {
    if admin.key_names(&headers) != KeyNames::NeedPassword {
        return Redirect::to("./").into_response();
    }
    let challenge = [(header::WWW_AUTHENTICATE, r#"Basic realm="larder", charset="UTF-8""#)];
    (StatusCode::UNAUTHORIZED, challenge, "give larder's password, with any user name\n").into_response()
}

async fn add_policies(mut response: Response) -> Response {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
