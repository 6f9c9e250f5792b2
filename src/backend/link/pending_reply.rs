//! A claim on the replies to some requests.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use smallvec::SmallVec;

use crate::resp::Frame;

/// How many replies some requests get, and of what sort.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    Replies(usize),
    /// One reply, which may take any time.
    Blocking,
    /// This many subscription confirmations, or one error.
    Confirmations(usize),
}

impl Expect {
    pub(super) fn count(self) -> usize {
        match self {
            Self::Replies(count) | Self::Confirmations(count) => count,
            Self::Blocking => 1,
        }
    }
}

/// It always completes: a link that fails fills in an error for each missing reply.
#[derive(Debug, Default)]
pub struct PendingReply {
    done: Cell<bool>,
    /// Each piece is one or more whole replies.
    pieces: RefCell<SmallVec<[Bytes; 1]>>,
    wakers: RefCell<SmallVec<[Waker; 1]>>,
}

impl PendingReply {
    pub fn deliver(&self, piece: Bytes, last: bool) {
        self.pieces.borrow_mut().push(piece);
        if last {
            self.done.set(true);
            self.wakers.take().into_iter().for_each(Waker::wake);
        }
    }

    pub fn poll_done(&self, cx: &mut Context<'_>) -> Poll<()> {
        if self.done.get() {
            return Poll::Ready(());
        }
        let mut wakers = self.wakers.borrow_mut();
        if !wakers.last().is_some_and(|waker| waker.will_wake(cx.waker())) {
            wakers.push(cx.waker().clone());
        }
        Poll::Pending
    }

    pub async fn done(&self) {
        poll_fn(|cx| self.poll_done(cx)).await;
    }

    pub fn take_pieces(&self) -> SmallVec<[Bytes; 1]> {
        self.pieces.take()
    }

    /// The reply, for a pending reply that has just one.
    pub async fn frame(&self) -> Frame {
        self.done().await;
        Frame(self.pieces.borrow_mut().pop().unwrap_or_default())
    }

    /// The replies that have come.
    pub fn take_frames(&self) -> impl Iterator<Item = Frame> + use<> {
        self.take_pieces().into_iter().flat_map(Frame::split)
    }

    pub async fn frames(&self) -> Vec<Frame> {
        self.done().await;
        self.take_frames().collect()
    }
}
