//! A key's value and mtime: the plain commands that read them, and what their replies say.

use bytes::Bytes;
use sha1::{Digest, Sha1};

use super::{Content, Record};
use crate::backend::layout::{self, Companion};
use crate::resp::{Encode, Frame};
use crate::units::Mtime;

/// Half the life of a note whose key has no expiry, as in `lua/operations/read_timed.lua`.
const NOTE_RENEWED_BELOW: i64 = 15 * 24 * 3600 * 1000;
const ENTRY_FIELDS: &[u8] =
    b"$6\r\nlarder\r\n$5\r\nvalue\r\n$5\r\nfresh\r\n$4\r\ntags\r\n$5\r\nepoch\r\n$5\r\nbirth\r\n";
const MTIME_FIELDS: &[u8] = b"$5\r\nmtime\r\n$3\r\nkey\r\n";

#[derive(Clone, Debug)]
pub struct Value {
    /// None in a copy of a large value that its readers already hold, which still knows its mtime.
    pub bytes: Option<Bytes>,
    pub len: usize,
    pub mtime: Option<Mtime>,
    /// Past its expiry, but within `STALE`. Only a script gives such a value.
    pub stale: bool,
}

impl Value {
    pub fn new(bytes: Bytes, mtime: Option<Mtime>) -> Self {
        Self { len: bytes.len(), bytes: Some(bytes), mtime, stale: false }
    }

    /// A plain string, which has its note's mtime and source if the note is about this very value.
    pub fn noted(bytes: Bytes, note: &[u8]) -> Record {
        let mut fields = note.strip_prefix(b"1 m ").unwrap_or_default().split(|&byte| byte == b' ').skip(1);
        let mtime = fields.next().and_then(Mtime::from_stored);
        let mtime = mtime.filter(|_| fields.next() == Some(&digest(&bytes)[..]));
        let source = mtime.and(fields.next()).unwrap_or_default();
        Record::labelled(Content::Value(Self::new(bytes, mtime)), source, 0, 0)
    }
}

/// SHA-1, because a script can check that too.
pub fn digest(value: &[u8]) -> [u8; 40] {
    let mut text = [0; 40];
    let _ = hex::encode_to_slice(Sha1::digest(value), &mut text);
    text
}

/// How a value is stored. No one command reads both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Shape {
    #[default]
    String,
    /// A hash, for a value with `TAG` or `STALE`.
    Entry,
}

impl Shape {
    pub fn other(self) -> Self {
        match self {
            Self::String => Self::Entry,
            Self::Entry => Self::String,
        }
    }
}

/// Why plain commands gave no record.
pub enum Unreadable {
    OtherShape,
    /// Something to be mended or judged atomically, which takes a script.
    NeedsScript,
    Refused(Frame),
}

impl From<Frame> for Unreadable {
    fn from(error: Frame) -> Self {
        if error.is_error_with("WRONGTYPE") { Self::OtherShape } else { Self::Refused(error) }
    }
}

/// A way to read a key.
#[derive(Clone, Copy, Debug)]
pub struct ValueRequest {
    pub shape: Shape,
    pub with_mtime: bool,
    /// Without its time to live, an absent entry looks like a hash that is not larder's.
    pub with_ttl: bool,
}

impl ValueRequest {
    /// Writes the requests, and gives their number.
    pub fn ask(self, key: &[u8], out: &mut impl Encode) -> usize {
        match (self.shape, self.with_mtime) {
            (Shape::String, true) => {
                let slot = layout::slot_of(key);
                out.raw(b"*3\r\n$4\r\nMGET\r\n");
                out.bulk(key);
                layout::write_companion(Companion::Note, key, slot, out);
                out.raw(PTTL);
                layout::write_companion(Companion::Note, key, slot, out);
            }
            (Shape::String, false) => {
                out.raw(b"*2\r\n$3\r\nGET\r\n");
                out.bulk(key);
            }
            (Shape::Entry, with_mtime) => {
                out.raw(if with_mtime { b"*10\r\n$5\r\nHMGET\r\n" } else { b"*8\r\n$5\r\nHMGET\r\n" });
                out.bulk(key);
                out.raw(ENTRY_FIELDS);
                out.raw(if with_mtime { MTIME_FIELDS } else { b"" });
            }
        }
        if self.asks_ttl() {
            out.raw(PTTL);
            out.bulk(key);
        }
        1 + usize::from(self.asks_note()) + usize::from(self.asks_ttl())
    }

    /// Takes the replies to `ask`. Also gives what `PTTL` said of the key, if that was asked.
    pub fn answer(
        self,
        key: &[u8],
        replies: &mut impl Iterator<Item = Frame>,
    ) -> Result<(Record, Option<i64>), Unreadable> {
        let mut take = |is_asked: bool| is_asked.then(|| replies.next().unwrap_or_default());
        let held = take(true).unwrap_or_default();
        let note_ttl = take(self.asks_note()).and_then(|ttl| ttl.integer());
        let ttl = take(self.asks_ttl()).and_then(|ttl| ttl.integer());
        let held = held.ok()?;
        let record = match (self.shape, self.with_mtime) {
            (Shape::String, false) if held.is_null() => Record::default(),
            (Shape::String, false) => Content::Value(Value::new(held.bytes(), None)).into(),
            (Shape::String, true) => noted_string(&held, ttl, note_ttl)?,
            (Shape::Entry, _) => entry(key, &held, ttl)?,
        };
        Ok((record, ttl))
    }

    fn asks_note(self) -> bool {
        self.shape == Shape::String && self.with_mtime
    }

    fn asks_ttl(self) -> bool {
        self.with_ttl || self.asks_note()
    }
}

pub const PTTL: &[u8] = b"*2\r\n$4\r\nPTTL\r\n";
/// What `PTTL` gives for a key that does not exist.
pub const ABSENT: i64 = -2;

fn noted_string(both: &Frame, ttl: Option<i64>, note_ttl: Option<i64>) -> Result<Record, Unreadable> {
    let mut both = both.children();
    let value = both.take_one();
    let (ttl, note_ttl) = ttl.zip(note_ttl).ok_or(Unreadable::NeedsScript)?;
    if value.is_null() {
        return if ttl == ABSENT { Ok(Record::default()) } else { Err(Unreadable::OtherShape) };
    }
    // The script keeps the note's expiry in step with the key's.
    let is_in_step =
        note_ttl < 0 || if ttl < 0 { note_ttl >= NOTE_RENEWED_BELOW } else { ttl.abs_diff(note_ttl) <= 1000 };
    if !is_in_step {
        return Err(Unreadable::NeedsScript);
    }
    Ok(Value::noted(value.bytes(), both.take_one().text()))
}

fn entry(key: &[u8], fields: &Frame, ttl: Option<i64>) -> Result<Record, Unreadable> {
    let mut fields = fields.children();
    let [version, value, fresh, tags, epoch, birth, mtime, name] = [(); 8].map(|()| fields.take_one());
    if version.is_null() && ttl == Some(ABSENT) {
        return Ok(Record::default());
    } else if version.text() != b"1" || value.is_null() || tags.is_null() {
        return Err(Unreadable::NeedsScript);
    }
    let fresh = fresh.integer().ok_or(Unreadable::NeedsScript)?;
    // Under another name, the mtime says nothing about what that name held before.
    let mtime = Mtime::from_stored(mtime.text()).filter(|_| !name.is_null() && name.text() == key);
    let (epoch, birth) = (epoch.integer().unwrap_or(0), birth.integer().unwrap_or(0));
    let record = Record::labelled(Content::Value(Value::new(value.bytes(), mtime)), tags.text(), epoch, birth);
    Ok(Record { stale_at: (fresh > 0).then_some(fresh), ..record })
}
