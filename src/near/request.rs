//! The commands that read one key into the cache.

use super::Kind;
use super::prefixes::owner_of;
use crate::resp::{Encode, Frame, command};
use crate::stored::value::{PTTL, Shape, ValueRequest};
use crate::stored::{Bucket, Record};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Request {
    pub kind: Kind,
    pub is_entry: bool,
    pub with_mtime: bool,
}

impl Request {
    /// Gives the number of commands.
    pub fn write(self, name: &[u8], out: &mut impl Encode) -> usize {
        match self.kind {
            Kind::Value => return self.question().ask(name, out),
            Kind::Get => out.raw(b"*2\r\n$3\r\nGET\r\n"),
            Kind::MultiGet | Kind::Bucket => out.raw(b"*2\r\n$4\r\nMGET\r\n"),
        }
        out.bulk(name);
        out.raw(PTTL);
        out.bulk(name);
        2
    }

    /// The same, with all else that a client's read needs a right to: for a bucket, its series.
    pub fn write_for_rights(self, name: &[u8], out: &mut impl Encode) -> usize {
        let is_bucket = self.kind == Kind::Bucket;
        if is_bucket {
            let series = owner_of(name).rsplitn(3, |&byte| byte == b':').nth(2).filter(|_| !name.ends_with(b":"));
            out.raw(&command(&[b"EXISTS", series.unwrap_or(owner_of(name))]));
        }
        usize::from(is_bucket) + self.write(name, out)
    }

    /// Takes the replies to `write`. Also gives what `PTTL` said.
    pub fn answer(self, name: &[u8], replies: &mut impl Iterator<Item = Frame>) -> Option<(Record, Option<i64>)> {
        if self.kind == Kind::Value {
            return self.question().answer(name, replies).ok();
        }
        let held = replies.next()?;
        let ttl = replies.next()?.integer();
        let held = if self.kind == Kind::Get { held.ok().ok()? } else { held.children().next()? };
        if self.kind == Kind::Bucket {
            return Some((Bucket::from_stored(held.text())?, ttl));
        }
        Some((Record::text(&held), ttl))
    }

    fn question(self) -> ValueRequest {
        let shape = if self.is_entry { Shape::Entry } else { Shape::String };
        ValueRequest { shape, with_mtime: self.with_mtime, with_ttl: true }
    }
}
