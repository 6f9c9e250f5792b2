//! A script's reply: a status word, and what follows it.

use bytes::Bytes;

use crate::resp::{Frame, Frames};

#[derive(Clone, Debug)]
pub struct Answer {
    status: Bytes,
    rest: Frames,
}

impl Answer {
    /// A bare value, which spares Redis a table, is the same as `hit` and that value.
    pub fn new(reply: Frame) -> Result<Self, Frame> {
        let reply = reply.ok()?;
        if reply.kind() != b'*' {
            return Ok(Self { status: Bytes::from_static(b"hit"), rest: Frame::split(reply.0) });
        }
        let mut rest = reply.children();
        Ok(Self { status: rest.take_one().bytes(), rest })
    }

    pub fn with_status(self, status: &'static str) -> Self {
        Self { status: status.into(), ..self }
    }

    pub fn status(&self) -> &[u8] {
        &self.status
    }

    /// Counted from the one after the status.
    pub fn part(&self, position: usize) -> Frame {
        self.rest.clone().nth(position).unwrap_or_default()
    }

    pub fn number(&self, position: usize) -> i64 {
        self.part(position).integer().unwrap_or(0)
    }

    /// The tokens that it grants. They are copied, so that they do not keep a whole reply in memory.
    pub fn tokens(&self) -> Vec<Bytes> {
        if !matches!(self.status(), b"miss" | b"refresh") {
            return Vec::new();
        }
        let of_gaps = self.part(2).children().filter_map(|gap| gap.children().last());
        let tokens = [self.part(1)].into_iter().chain(of_gaps).filter(|token| !token.text().is_empty());
        tokens.map(|token| Bytes::copy_from_slice(token.text())).collect()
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
