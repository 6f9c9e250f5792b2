//! Reading bodies within the size limit.

use std::io::{ErrorKind, Read};

use bytes::Bytes;
use flate2::bufread::MultiGzDecoder;
use reqwest::Response;
use reqwest::header::{CONTENT_ENCODING, HeaderMap};

use super::{FetchError, compute};
use crate::units::format_size;

/// The most that DEFLATE can expand its input.
const MAX_EXPANSION: usize = 1032;

/// How many more bytes one load may hold.
#[derive(Clone, Copy)]
pub struct Budget {
    limit: usize,
    left: usize,
}

impl Budget {
    pub fn new(limit: usize) -> Self {
        Self { limit, left: limit }
    }

    /// The whole body, decompressed.
    pub async fn read(&mut self, mut response: Response) -> Result<Bytes, FetchError> {
        let declared = response.content_length();
        self.check(declared.map_or(0, |size| size.try_into().unwrap_or(usize::MAX)))?;
        let compressed = declared != Some(0) && is_gzip(response.headers())?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(FetchError::from_body)? {
            self.check(body.len() + chunk.len())?;
            body.extend_from_slice(&chunk);
        }
        if compressed {
            let budget = *self;
            body = compute(body.len().saturating_mul(MAX_EXPANSION), move || budget.gunzip(&body)).await?;
        }
        self.left -= body.len();
        body.shrink_to_fit();
        Ok(body.into())
    }

    /// reqwest's own decoder can stop without an error after the first of several gzip members.
    fn gunzip(self, compressed: &[u8]) -> Result<Vec<u8>, FetchError> {
        let mut body = Vec::new();
        match MultiGzDecoder::new(compressed).take((self.left as u64).saturating_add(1)).read_to_end(&mut body) {
            Ok(size) => self.check(size).map(|()| body),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                Err(FetchError::new("the origin's response was cut off: its gzip stream is unfinished"))
            }
            Err(error) => Err(FetchError::new(format!("the origin's response is not valid gzip: {error}"))),
        }
    }

    fn check(self, size: usize) -> Result<(), FetchError> {
        if size <= self.left {
            return Ok(());
        }
        let limit = format_size(self.limit as u64);
        Err(FetchError::new(format!("the origin's response is larger than max-origin-response-size ({limit})")))
    }
}

fn is_gzip(headers: &HeaderMap) -> Result<bool, FetchError> {
    let mut codings: Vec<_> =
        headers.get_all(CONTENT_ENCODING).iter().map(|coding| coding.as_bytes().to_ascii_lowercase()).collect();
    codings.retain(|coding| !coding.is_empty() && coding != b"identity");
    match &codings[..] {
        [] => Ok(false),
        [coding] if coding == b"gzip" || coding == b"x-gzip" => Ok(true),
        _ => Err(FetchError::new("the origin's response has a Content-Encoding other than gzip")),
    }
}
