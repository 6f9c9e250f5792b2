use std::time::UNIX_EPOCH;

use reqwest::header::{ETAG, HeaderMap, HeaderValue, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED};

use crate::units::Mtime;

/// Validators are stored beside each value. Dropping a longer one only makes the refresh unconditional.
const LONGEST: usize = 1024;

/// What makes the refresh of a value conditional.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Validators {
    etag: Option<HeaderValue>,
    last_modified: Option<HeaderValue>,
}

impl Validators {
    pub(super) fn of(headers: &HeaderMap) -> Self {
        let read = |name| usable(headers.get(name)?.as_bytes());
        Self { etag: read(ETAG), last_modified: read(LAST_MODIFIED) }
    }

    /// The two values around a line feed, which neither can hold. Empty if there are none.
    pub fn pack(&self) -> Vec<u8> {
        match [&self.etag, &self.last_modified] {
            [None, None] => Vec::new(),
            values => values.map(|value| value.as_ref().map_or(&[][..], HeaderValue::as_bytes)).join(&b'\n'),
        }
    }

    /// The reverse of [`Validators::pack`]. Whatever could not be sent as a header is left out.
    pub fn unpack(packed: &[u8]) -> Self {
        let mut values = packed.splitn(2, |&byte| byte == b'\n').map(usable);
        Self { etag: values.next().flatten(), last_modified: values.next().flatten() }
    }

    pub(super) fn conditions(&self) -> HeaderMap {
        let conditions = [(IF_NONE_MATCH, &self.etag), (IF_MODIFIED_SINCE, &self.last_modified)];
        conditions.into_iter().filter_map(|(name, value)| Some((name, value.clone()?))).collect()
    }

    pub fn modified(&self) -> Option<Mtime> {
        let time = httpdate::parse_http_date(self.last_modified.as_ref()?.to_str().ok()?).ok()?;
        Some(Mtime::from_seconds(time.duration_since(UNIX_EPOCH).ok()?.as_secs().try_into().ok()?))
    }
}

fn usable(value: &[u8]) -> Option<HeaderValue> {
    (1..=LONGEST).contains(&value.len()).then(|| HeaderValue::from_bytes(value).ok())?
}
