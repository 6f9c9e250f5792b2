//! A script's reply: a status word, and what follows it.

use bytes::Bytes;
use smallvec::SmallVec;

use crate::resp::Frame;

#[derive(Clone, Debug)]
pub struct Answer {
    status: Bytes,
    parts: SmallVec<[Frame; 3]>,
}

impl Answer {
    /// A bare value, which spares Redis a table, is the same as `hit` and that value.
    pub fn new(reply: Frame) -> Result<Self, Frame> {
        let reply = reply.ok()?;
        if reply.kind() != b'*' {
            return Ok(Self { status: Bytes::from_static(b"hit"), parts: SmallVec::from_iter([reply]) });
        }
        let mut rest = reply.children();
        Ok(Self { status: rest.take_one().bytes(), parts: rest.collect() })
    }

    pub fn with_status(self, status: &'static str) -> Self {
        Self { status: status.into(), ..self }
    }

    pub fn status(&self) -> &[u8] {
        &self.status
    }

    /// Counted from the one after the status.
    pub fn part(&self, position: usize) -> Frame {
        self.parts.get(position).cloned().unwrap_or_default()
    }

    pub fn number(&self, position: usize) -> i64 {
        self.parts.get(position).and_then(Frame::integer).unwrap_or(0)
    }

    /// The tokens that it grants. They are copied, so that they do not keep a whole reply in memory.
    pub fn tokens(&self) -> Vec<Bytes> {
        let copy = |token: &Frame| Some(Bytes::copy_from_slice(token.text())).filter(|token| !token.is_empty());
        match (self.status(), &self.parts[..]) {
            (b"miss", [_, _, gaps]) => gaps.children().filter_map(|gap| copy(&gap.children().last()?)).collect(),
            (b"miss" | b"refresh", [_, token, ..]) => copy(token).into_iter().collect(),
            _ => Vec::new(),
        }
    }

    /// The error for a status that the command has no reply for.
    pub fn unexpected(&self) -> Frame {
        match self.status() {
            b"failed" => Frame::from_error([b"LOADFAILED ", self.part(0).text()].concat()),
            b"needs" => Frame::from_error("TRYAGAIN the key's tags changed while the command ran"),
            _ => Frame::from_error("ERR a script gave a reply that larder does not know"),
        }
    }
}
