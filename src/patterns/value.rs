//! Reading a key's value and mtime, from the near cache if it can be.

use std::rc::Rc;

use bytes::Bytes;
use sha1::{Digest, Sha1};

use super::{Caller, Content, Proof, Result, strings};
use crate::backend::layout::Companion;
use crate::backend::{Call, Ledger, Link, script};
use crate::near::{Kind, Tagged};
use crate::resp::Frame;
use crate::units::Mtime;

/// The keys of a script that stores or leases, after the key itself.
pub const COMPANIONS: &[Companion] = &[Companion::Note, Companion::Lease, Companion::Fence];

/// Of a larger value that its reader already holds, only the mtime is copied.
const LARGEST_UNWANTED: usize = 2048;

#[derive(Clone)]
pub struct Value {
    /// None in a copy of a value too large to keep, which still knows its mtime.
    pub bytes: Option<Bytes>,
    pub len: usize,
    pub mtime: Option<Mtime>,
    /// Past its expiry, but within `STALE`. Such a value is never copied.
    pub stale: bool,
}

impl Value {
    fn new(bulk: &Frame, mtime: Option<Mtime>) -> Self {
        let bytes = bulk.bytes();
        Self { len: bytes.len(), bytes: Some(bytes), mtime, stale: false }
    }
}

/// SHA-1, because a script can check that too.
pub fn digest(value: &[u8]) -> [u8; 40] {
    let mut text = [0; 40];
    let _ = hex::encode_to_slice(Sha1::digest(value), &mut text);
    text
}

/// The mtime in a string's note, if the note is about this very value.
fn noted_mtime(note: &[u8], value: &[u8]) -> Option<Mtime> {
    let mut fields = note.strip_prefix(b"1 m ")?.split(|&byte| byte == b' ').skip(1);
    let mtime = Mtime::from_stored(fields.next()?)?;
    (fields.next()? == digest(value)).then_some(mtime)
}

/// The copy of a key: Some(None) if it is known to hold nothing.
pub fn copy<'a>(proof: &'a mut Proof, key: &[u8]) -> Option<Option<&'a Value>> {
    match proof.find(Kind::Value, key)? {
        Content::Value(value) => Some(Some(value)),
        _ => Some(None),
    }
}

/// What Redis said of a key.
struct Found {
    value: Option<Value>,
    ttl: i64,
    tagged: Option<Tagged>,
    /// The link that will hear of a change, if the value may be copied.
    link: Option<Rc<Link>>,
}

/// The key's value if it is valid. `suffices` says whether a copy without its bytes will do.
pub async fn read(caller: &Caller, key: &[u8], suffices: impl Fn(&Value) -> bool) -> Result<Option<Value>> {
    let mut fill = None;
    if let Some(scope) = caller.near() {
        let usable = |found: &Option<&Value>| found.is_none_or(|value| value.bytes.is_some() || suffices(value));
        let take = |proof: &mut Proof| copy(proof, key).filter(usable).map(Option::<&Value>::cloned);
        if let Some(found) = Box::pin(caller.copies(Kind::Value, std::iter::once(key), take)).await {
            return Ok(found);
        }
        fill = scope.begin_fill(Kind::Value, key).map(|fill| (fill, scope.cache.largest_content()));
    }
    let Found { value, ttl, tagged, link } = match strings::read(caller, key).await? {
        Some(string) => {
            let value = Value::new(&string.value, noted_mtime(string.note.text(), string.value.text()));
            Found { value: Some(value), ttl: string.ttl, tagged: None, link: Some(string.link) }
        }
        None => Box::pin(read_by_script(caller, key)).await?,
    };
    if let (Some((fill, largest)), Some(link)) = (fill, &link) {
        match &value {
            Some(value) => {
                // A copy of its own, so that it does not keep a whole read buffer alive.
                let wanted = value.len <= if suffices(value) { largest.min(LARGEST_UNWANTED) } else { largest };
                let bytes = value.bytes.as_deref().filter(|_| wanted).map(Bytes::copy_from_slice);
                let size = bytes.as_ref().map_or(0, Bytes::len);
                fill.keep(Content::Value(Value { bytes, ..*value }), size, ttl, tagged, link);
            }
            None if caller.may_copy_absence() => fill.keep(Content::Nothing, 0, -1, None, link),
            None => {}
        }
    }
    Ok(value)
}

async fn read_by_script(caller: &Caller, key: &[u8]) -> Result<Found> {
    let call = Call::on(script!("read"), key, &[Companion::Note], Ledger::Wanted);
    let mut answer = caller.run_tracked(&call).await?;
    caller.tenant.strings.count(answer.status() == b"string");

    let (bytes, about) = (answer.rest.take_one(), answer.rest.take_one());
    let (ttl, tags) = (answer.rest.take_integer(), answer.rest.take_one());
    let [epoch, birth, checked] = [(); 3].map(|()| answer.rest.take_integer());
    let value = match answer.status() {
        b"string" => Some(Value::new(&bytes, noted_mtime(about.text(), bytes.text()))),
        b"entry" => Some(Value { stale: ttl == 0, ..Value::new(&bytes, Mtime::from_stored(about.text())) }),
        b"none" | b"needs" => None,
        _ => return Err(answer.unexpected()),
    };
    let settled = answer.status() != b"needs" && value.as_ref().is_none_or(|value| !value.stale);
    let (tagged, link) = (Tagged::new(tags.text(), epoch, birth, checked), answer.link.filter(|_| settled));
    Ok(Found { value, ttl, tagged, link })
}
