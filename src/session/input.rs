//! A client's bytes that have not been run yet.

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::pin::pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::AsyncReadExt;

use crate::backend::Stream;
use crate::resp::{Args, Encode, Outbox, ProtocolError, Request, RequestLimits, RequestScanner, Scanned};

const SMALLEST_READ: usize = 16 * 1024;
const LARGEST_READ: usize = 1024 * 1024;
/// A smaller request is copied when it must be kept, so that it does not hold on to a whole buffer.
const SHARE_FROM: usize = 16 * 1024;

enum Found {
    /// This many bytes at the start of the buffer.
    InPlace(usize),
    Taken(Request),
}

#[derive(Default)]
pub struct Input {
    buffer: BytesMut,
    scanner: RequestScanner,
    /// The next request, kept while it waits for its turn.
    found: Option<Found>,
}

impl Input {
    pub fn len(&self) -> usize {
        self.buffer.len()
    }

    pub fn is_empty(&self) -> bool {
        self.buffer.is_empty() && self.found.is_none()
    }

    /// Whether a whole request is waiting for its turn.
    pub fn has_request(&self) -> bool {
        self.found.is_some()
    }

    /// Reads once. Gives 0 at the end of the stream.
    pub fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut Box<dyn Stream>,
        spare: &Cell<BytesMut>,
    ) -> Poll<io::Result<usize>> {
        if self.buffer.capacity() == 0 {
            self.buffer = spare.take();
        }
        if self.buffer.capacity() - self.buffer.len() < SMALLEST_READ / 2 {
            self.buffer.reserve((4 * self.buffer.len()).clamp(SMALLEST_READ, LARGEST_READ));
        }
        pin!(stream.read_buf(&mut self.buffer)).poll(cx)
    }

    /// Hands an empty buffer on to the next session that reads.
    pub fn release(&mut self, spare: &Cell<BytesMut>) {
        if self.buffer.is_empty() && self.buffer.capacity() > 0 {
            let mut buffer = std::mem::take(&mut self.buffer);
            let _ = buffer.try_reclaim(SMALLEST_READ);
            if buffer.capacity() <= LARGEST_READ {
                spare.set(buffer);
            }
        }
    }

    pub fn next(&mut self, limits: RequestLimits) -> Result<Option<Incoming<'_>>, ProtocolError> {
        while self.found.is_none() {
            match self.scanner.scan(&self.buffer, limits)? {
                Scanned::Incomplete => return Ok(None),
                Scanned::Blank(len) => self.buffer.advance(len),
                Scanned::Request(len) if len < SHARE_FROM => self.found = Some(Found::InPlace(len)),
                Scanned::Request(len) => {
                    self.found = Some(Found::Taken(self.scanner.request(self.buffer.split_to(len).freeze())));
                    self.leave_large_buffer(len);
                }
                Scanned::Rewritten(len, request) => {
                    self.buffer.advance(len);
                    self.found = Some(Found::Taken(request));
                }
            }
        }
        Ok(self.found.as_ref().map(|found| {
            let (args, raw, rest, taken) = match found {
                Found::InPlace(len) => {
                    (self.scanner.args(&self.buffer), &self.buffer[..*len], &self.buffer[*len..], None)
                }
                Found::Taken(request) => (request.args(), &request.raw()[..], &self.buffer[..], Some(request)),
            };
            Incoming { args, raw, rest, taken, scanner: &self.scanner }
        }))
    }

    /// Moves past the request that `next` gave.
    pub fn consume(&mut self) {
        if let Some(Found::InPlace(len)) = self.found.take() {
            self.buffer.advance(len);
        }
    }

    /// Just after `consume`, moves up to `most` short requests to `out`, for as long as `wanted` takes them.
    pub fn move_run(
        &mut self,
        most: usize,
        limits: RequestLimits,
        out: &mut Outbox,
        mut wanted: impl FnMut(Args<'_>, &[u8]) -> bool,
    ) -> usize {
        let (count, len) = self.scan_run(most, limits, |incoming| wanted(incoming.args, incoming.raw));
        out.raw(&self.buffer[..len]);
        self.buffer.advance(len);
        count
    }

    /// Just after `consume`, moves past up to `most` short requests, for as long as `take` takes them.
    pub fn take_run(&mut self, most: usize, limits: RequestLimits, take: impl FnMut(&Incoming<'_>) -> bool) -> usize {
        let (count, len) = self.scan_run(most, limits, take);
        self.buffer.advance(len);
        count
    }

    /// How many requests `take` took, and their length in bytes.
    fn scan_run(
        &mut self,
        most: usize,
        limits: RequestLimits,
        mut take: impl FnMut(&Incoming<'_>) -> bool,
    ) -> (usize, usize) {
        let mut count = 0;
        let mut rest = &self.buffer[..];
        while count < most
            && let Some(len) = self.scanner.scan_short(rest, limits).filter(|&len| len < SHARE_FROM)
            && let (raw, after) = rest.split_at(len)
            && take(&Incoming { args: self.scanner.args(raw), raw, rest: after, taken: None, scanner: &self.scanner })
        {
            (count, rest) = (count + 1, after);
        }
        (count, self.buffer.len() - rest.len())
    }

    /// What follows a huge request would otherwise keep its memory allocated.
    fn leave_large_buffer(&mut self, taken: usize) {
        if taken > LARGEST_READ && self.buffer.len() < LARGEST_READ {
            self.buffer = BytesMut::from(&self.buffer[..]);
        }
    }
}

/// The next request, still in the input.
pub struct Incoming<'a> {
    pub args: Args<'a>,
    pub raw: &'a [u8],
    /// What the client has sent after it.
    pub rest: &'a [u8],
    taken: Option<&'a Request>,
    scanner: &'a RequestScanner,
}

impl Incoming<'_> {
    pub fn to_request(&self) -> Request {
        self.taken.cloned().unwrap_or_else(|| self.scanner.request(Bytes::copy_from_slice(self.raw)))
    }

    /// Where in `raw` an argument is, which it must have.
    #[inline]
    pub fn place_of(&self, index: usize) -> Range<usize> {
        let argument = self.args.at(index);
        let start = argument.as_ptr().addr() - self.raw.as_ptr().addr();
        start..start + argument.len()
    }

    pub fn write_to(&self, out: &mut Outbox) {
        match self.taken {
            Some(request) => out.shared(request.raw()),
            None => out.raw(self.raw),
        }
    }
}
