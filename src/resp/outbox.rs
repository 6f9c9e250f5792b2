//! Bytes on their way to a socket.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::AsyncWrite;

use super::Encode;

/// Smaller pieces are copied together: that is cheaper than a vectored write, and lets go of the
/// larger buffer that they were cut from.
const SHARE_FROM: usize = 16 * 1024;
/// The copying buffer is cut off at this size, so that growing it never moves much.
const CHUNK: usize = 256 * 1024;
const KEPT_WHEN_IDLE: usize = 2 * 1024;
const LARGEST_SPARE: usize = 128 * 1024;
const SLICES_PER_WRITE: usize = 64;

#[derive(Debug, Default)]
pub struct Outbox {
    chunks: VecDeque<Bytes>,
    chunked_len: usize,
    tail: BytesMut,
    /// The most that was ever written at once. A buffer that has been advanced hides its true size.
    most_held: usize,
}

impl Outbox {
    /// In the buffer that `release_to` left, if there is one: that is still in the processor's cache.
    pub fn reusing(spare: &Cell<BytesMut>, capacity: usize) -> Self {
        let mut tail = spare.take();
        tail.reserve(capacity);
        Self { tail, ..Self::default() }
    }

    /// Makes room for that many bytes, as far as they would be copied to one buffer.
    pub fn reserve(&mut self, additional: usize) {
        self.tail.reserve(additional.min(CHUNK));
    }

    pub fn len(&self) -> usize {
        self.chunked_len + self.tail.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn append(&mut self, other: Self) {
        // A short one is copied, since this buffer may have been given room for what is to follow.
        if self.is_empty() && (other.len() > 128 || self.tail.capacity() == 0) {
            *self = other;
            return;
        }
        for chunk in &other.chunks {
            self.shared(chunk);
        }
        self.raw(&other.tail);
    }

    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        self.chunks.iter().map(|chunk| &chunk[..]).chain([&self.tail[..]])
    }

    pub fn into_bytes(self) -> Bytes {
        if self.chunks.is_empty() {
            return self.tail.freeze();
        }
        self.pieces().collect::<Vec<_>>().concat().into()
    }

    /// Frees the buffers of an empty outbox unless they are small, so that an idle connection holds little.
    pub fn release(&mut self) {
        if self.is_empty() && (self.most_held > KEPT_WHEN_IDLE || self.tail.capacity() > 2 * KEPT_WHEN_IDLE) {
            *self = Self::default();
        }
    }

    /// Like `release`, but leaves a buffer of middling size for the next outbox.
    pub fn release_to(&mut self, spare: &Cell<BytesMut>) {
        if self.is_empty()
            && self.most_held <= LARGEST_SPARE
            && (2 * KEPT_WHEN_IDLE..LARGEST_SPARE).contains(&self.tail.capacity())
        {
            spare.set(std::mem::take(self).tail);
        }
        self.release();
    }

    /// Writes until nothing is left.
    pub fn poll_drain<W: AsyncWrite + Unpin>(&mut self, cx: &mut Context<'_>, writer: &mut W) -> Poll<io::Result<()>> {
        self.poll_drain_to(0, cx, writer)
    }

    /// Writes until only the last `kept` bytes are left.
    pub fn poll_drain_to<W: AsyncWrite + Unpin>(
        &mut self,
        kept: usize,
        cx: &mut Context<'_>,
        writer: &mut W,
    ) -> Poll<io::Result<()>> {
        self.most_held = self.most_held.max(self.len());
        while self.len() > kept {
            let mut due = self.len() - kept;
            let written = if self.chunks.is_empty() {
                ready!(Pin::new(&mut *writer).poll_write(cx, &self.tail[..due]))?
            } else {
                let mut slices = [IoSlice::new(&[]); SLICES_PER_WRITE];
                let pieces = self.chunks.iter().map(|chunk| &chunk[..]).chain([&self.tail[..]]).map(|piece| {
                    let part = &piece[..piece.len().min(due)];
                    due -= part.len();
                    part
                });
                let count = slices.iter_mut().zip(pieces).map(|(slice, piece)| *slice = IoSlice::new(piece)).count();
                ready!(Pin::new(&mut *writer).poll_write_vectored(cx, &slices[..count]))?
            };
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.advance(written);
        }
        Pin::new(writer).poll_flush(cx)
    }

    fn advance(&mut self, mut count: usize) {
        while let Some(chunk) = self.chunks.front_mut() {
            let step = count.min(chunk.len());
            chunk.advance(step);
            self.chunked_len -= step;
            count -= step;
            if !chunk.is_empty() {
                return;
            }
            self.chunks.pop_front();
        }
        if count == self.tail.len() {
            self.tail.clear();
        } else {
            self.tail.advance(count);
        }
    }

    fn cut_tail(&mut self) {
        if !self.tail.is_empty() {
            self.chunked_len += self.tail.len();
            self.chunks.push_back(self.tail.split().freeze());
        }
    }
}

impl Encode for Outbox {
    fn raw(&mut self, bytes: &[u8]) {
        if self.tail.len() >= CHUNK {
            self.cut_tail();
        }
        self.tail.extend_from_slice(bytes);
    }

    fn shared(&mut self, bytes: &Bytes) {
        if bytes.len() < SHARE_FROM {
            return self.raw(bytes);
        }
        self.cut_tail();
        self.chunked_len += bytes.len();
        self.chunks.push_back(bytes.clone());
    }
}

impl From<Bytes> for Outbox {
    fn from(bytes: Bytes) -> Self {
        let mut outbox = Self::default();
        outbox.shared(&bytes);
        outbox
    }
}
