//! The headers that are stored beside a value: the `ETag` that makes its refresh conditional, and those that a 304
//! need not repeat.
//!
//! `Last-Modified` is not among them. Dates stand still within a second and go back with a rollback, and a 304 to
//! `If-Modified-Since` would then keep the old body through every refresh.

use reqwest::Response;
use reqwest::header::{CACHE_CONTROL, ETAG, EXPIRES, HeaderMap, HeaderName, HeaderValue};
use sha1::{Digest, Sha1};
use url::{Position, Url};

use crate::config::KeyRule;

/// Dropping a longer `ETag` only makes the refresh unconditional.
const LONGEST: usize = 1024;
const URL_DIGEST_BYTES: usize = 8;
/// Each with its letter in the packed form.
const LIFETIME_HEADERS: [(u8, HeaderName); 2] = [(b'c', CACHE_CONTROL), (b'e', EXPIRES)];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Validators {
    etag: Option<ETag>,
    /// Empty if the response had none, and None if the rule did not ask for them.
    tags: Option<Vec<u8>>,
    lifetime_headers: HeaderMap,
}

/// It means something only at the URL that gave it: nginx gives the same one to any files of one size and date.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct ETag {
    value: HeaderValue,
    url_digest: Vec<u8>,
}

impl ETag {
    fn new(value: &[u8], url_digest: Vec<u8>) -> Option<Self> {
        let value = HeaderValue::from_bytes(value).ok().filter(|value| (1..=LONGEST).contains(&value.len()))?;
        Some(Self { value, url_digest })
    }

    pub fn at(&self, url: &Url) -> Option<&HeaderValue> {
        (self.url_digest == digest(url)).then_some(&self.value)
    }
}

impl Validators {
    pub(super) fn of(response: &Response, rule: &KeyRule) -> Self {
        let headers = response.headers();
        let lifetime_header = |(_, name)| {
            let value = HeaderValue::from_bytes(&all_lines(headers, &name)).ok()?;
            headers.contains_key(&name).then_some((name, value))
        };
        Self {
            etag: headers.get(ETAG).and_then(|etag| ETag::new(etag.as_bytes(), digest(response.url()))),
            tags: rule.tags_header.as_ref().map(|name| all_lines(headers, name)),
            lifetime_headers: LIFETIME_HEADERS.into_iter().filter_map(lifetime_header).collect(),
        }
    }

    /// Gives a 304 the stored headers that it does not replace, so that it reads as the 200 would have.
    pub(super) fn complete(&self, headers: &mut HeaderMap, rule: &KeyRule) {
        let etag = self.etag.as_ref().map(|etag| (&ETAG, etag.value.clone()));
        let tags =
            rule.tags_header.as_ref().zip(self.tags.as_ref().and_then(|tags| HeaderValue::from_bytes(tags).ok()));
        let lifetimes = self.lifetime_headers.iter().map(|(name, value)| (name, value.clone()));
        for (name, value) in lifetimes.chain(etag).chain(tags) {
            if headers.get(name).is_none_or(HeaderValue::is_empty) {
                headers.insert(name.clone(), value);
            }
        }
    }

    /// The `ETag` and a line feed, then fields that each start with a zero byte and a letter: `u` for the URL's digest,
    /// `t` for the tags, `c` and `e`. No header holds either separator. Empty if no refresh can be conditional.
    pub fn pack(&self) -> Vec<u8> {
        let Some(etag) = &self.etag else { return Vec::new() };
        let mut packed = [etag.value.as_bytes(), b"\n\0u", &etag.url_digest].concat();
        let header = |(letter, name)| Some((letter, self.lifetime_headers.get::<HeaderName>(name)?.as_bytes()));
        let tags = self.tags.as_deref().map(|tags| (b't', tags));
        for (letter, value) in tags.into_iter().chain(LIFETIME_HEADERS.into_iter().filter_map(header)) {
            packed.extend([0, letter].iter().chain(value));
        }
        packed
    }

    /// The reverse of [`Validators::pack`]. Earlier releases stored a date after the line feed, and no URL, so their
    /// `ETag` is not used.
    pub fn unpack(packed: &[u8]) -> Self {
        let mut parts = packed.split(|&byte| byte == 0);
        let etag = parts.next().and_then(|first| first.strip_suffix(b"\n"));
        let field = |letter: u8| parts.clone().find_map(|part| part.strip_prefix(&[letter]));
        let header = |(letter, name)| Some((name, HeaderValue::from_bytes(field(letter)?).ok()?));
        Self {
            etag: etag.zip(field(b'u')).and_then(|(etag, url_digest)| ETag::new(etag, url_digest.to_vec())),
            tags: field(b't').map(<[u8]>::to_vec),
            lifetime_headers: LIFETIME_HEADERS.into_iter().filter_map(header).collect(),
        }
    }

    /// None for a value that was stored before the rule asked for tags, since a 304 might not bring them.
    pub(super) fn condition(&self, rule: &KeyRule) -> Option<&ETag> {
        self.etag.as_ref().filter(|_| rule.tags_header.is_none() || self.tags.is_some())
    }

    /// Those in the rule's `tags-header`.
    pub fn tags(&self) -> impl Iterator<Item = &[u8]> {
        let text = self.tags.as_deref().unwrap_or_default();
        text.split(|byte| b" \t,".contains(byte)).filter(|tag| !tag.is_empty())
    }
}

fn all_lines(headers: &HeaderMap, name: &HeaderName) -> Vec<u8> {
    headers.get_all(name).iter().map(HeaderValue::as_bytes).collect::<Vec<_>>().join(&b',')
}

/// The URL itself may hold a token. Its user and password do not count, since a response's URL has lost them.
fn digest(url: &Url) -> Vec<u8> {
    let digest = Sha1::new().chain_update(url.scheme()).chain_update(&url[Position::BeforeHost..]).finalize();
    hex::encode(&digest[..URL_DIGEST_BYTES]).into_bytes()
}
