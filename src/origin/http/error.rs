//! Saying why a load failed.

use std::error::Error;
use std::io;
use std::time::{Duration, SystemTime};

use reqwest::header::{DATE, HeaderMap, RETRY_AFTER};
use reqwest::{Response, StatusCode};

use super::cache_control;
use crate::patterns::lease::DEFAULT_BACKOFF;

const LONGEST_RETRY_AFTER: Duration = Duration::from_hours(24);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct FetchError {
    /// Reaches clients and logs, so it holds no URL and no header value: either may carry a token.
    pub message: String,
    /// How long the origin asked to be left alone.
    pub retry_after: Option<Duration>,
    pub kind: Failure,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    TooManyRequests,
    /// No request was made, because an earlier one got a 429.
    Paused,
    Other,
}

impl FetchError {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), retry_after: None, kind: Failure::Other }
    }

    /// How long no proxy may load the same thing again. A pause is this proxy's alone.
    pub fn backoff(&self) -> Option<Duration> {
        (self.kind != Failure::Paused).then(|| self.retry_after.unwrap_or_default().max(DEFAULT_BACKOFF))
    }

    pub(super) fn from_status(response: &Response) -> Self {
        let status = response.status();
        let message = format!("the origin replied {} {}", status.as_u16(), status.canonical_reason().unwrap_or(""));
        let kind = if status == StatusCode::TOO_MANY_REQUESTS { Failure::TooManyRequests } else { Failure::Other };
        Self { message: message.trim_end().to_owned(), retry_after: retry_after(response.headers()), kind }
    }

    /// For a request that got no response.
    pub(super) fn from_request(error: reqwest::Error) -> Self {
        let stage = match &error {
            error if error.is_dns() => "cannot resolve the origin's name",
            error if error.is_connect() => "cannot connect to the origin",
            _ => "the request to the origin failed",
        };
        Self::new(format!("{stage}: {}", root_cause(error)))
    }

    pub(super) fn from_body(error: reqwest::Error) -> Self {
        Self::new(format!("the origin's response was cut off: {}", root_cause(error)))
    }

    pub(super) fn on_page(self, page: usize) -> Self {
        if page == 1 { self } else { Self { message: format!("{} (page {page})", self.message), ..self } }
    }
}

/// The outer errors only say which layer failed.
fn root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let mut cause: &(dyn Error + 'static) = &error;
    while let Some(inner) = inner_error(cause) {
        cause = inner;
    }
    match (cause.downcast_ref::<io::Error>(), cause.downcast_ref()) {
        (Some(error), _) if error.kind() == io::ErrorKind::ConnectionRefused => "connection refused".to_owned(),
        (Some(error), _) if error.kind() == io::ErrorKind::ConnectionReset => "connection reset".to_owned(),
        (_, Some(rustls::Error::InvalidCertificate(rustls::CertificateError::UnknownIssuer))) => {
            "its certificate's issuer is unknown; install the system's CA certificates or set SSL_CERT_FILE".to_owned()
        }
        _ => cause.to_string(),
    }
}

/// `io::Error::source` skips the error that it wraps.
fn inner_error<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a (dyn Error + 'static)> {
    match error.downcast_ref::<io::Error>() {
        Some(error) => error.get_ref().map(|inner| inner as _),
        None => error.source(),
    }
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| headers.get(name)?.to_str().ok();
    let date = |name| cache_control::date(headers.get(name)?);
    let wait = match text(RETRY_AFTER)? {
        "" => return None,
        seconds if seconds.bytes().all(|byte| byte.is_ascii_digit()) => {
            Duration::from_secs(seconds.parse().unwrap_or(u64::MAX))
        }
        // The origin's clock need not agree with ours.
        _ => date(RETRY_AFTER)?.duration_since(date(DATE).unwrap_or_else(SystemTime::now)).unwrap_or_default(),
    };
    Some(wait.min(LONGEST_RETRY_AFTER))
}
