//! The task behind a link: writes what senders have gathered, and hands out the replies.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio::time::{Sleep, sleep};

use super::pacer::Pacer;
use super::pending_reply::Expect;
use super::sender::Link;
use crate::backend::connecting::connection::{Connection, timed_out};
use crate::backend::topology::health::Trouble;
use crate::backend::{Stream, is_read_only, silent, unavailable};
use crate::metrics::{Counter, Gauge, Recorder};
use crate::resp::{Frame, ReplyScanner};

const SMALLEST_READ: usize = 4 * 1024;
const LARGEST_READ: usize = 512 * 1024;
const WORTH_WRITING: usize = 1024;
const LONGEST_TICK: Duration = Duration::from_millis(250);
/// How long a link that has hung up waits for the server to do the same.
const PARTING: Duration = Duration::from_millis(500);

struct Driver {
    link: Rc<Link>,
    is_shared: bool,
    stream: Box<dyn Stream>,
    buffer: BytesMut,
    scanner: ReplyScanner,
    read_size: usize,
    write_blocked: bool,
    hung_up: bool,
    gathering: bool,
    /// How many of the link's pending replies have been written.
    unanswered: usize,
    pacer: Pacer,
    /// The end of the outbox that must wait for earlier replies, in bytes.
    held_back: usize,
    /// Ticks only while something is awaited, so that neither a busy nor an idle link pays for a timer.
    tick: Option<Pin<Box<Sleep>>>,
    progressed: bool,
    stalled_since: Instant,
}

/// Only a link that `is_shared` counts its silence as an outage.
pub async fn drive(link: Rc<Link>, is_shared: bool, recorder: &Recorder, connection: Connection) {
    recorder.add(Counter::BackendConnects, 1);
    recorder.adjust(Gauge::BackendConnections, 1);
    let driver = Rc::new(RefCell::new(Driver {
        link: link.clone(),
        is_shared,
        stream: connection.stream,
        buffer: connection.buffer,
        scanner: ReplyScanner::default(),
        read_size: SMALLEST_READ,
        write_blocked: false,
        hung_up: false,
        gathering: false,
        unanswered: 0,
        pacer: Pacer::default(),
        held_back: 0,
        tick: None,
        progressed: false,
        stalled_since: Instant::now(),
    }));
    let weak = Rc::downgrade(&driver);
    link.write_now_with(move || {
        if let Some(driver) = weak.upgrade()
            && let Ok(mut driver) = driver.try_borrow_mut()
        {
            // In its turn, the driver meets a full or broken socket again.
            let _ = driver.write(&mut Context::from_waker(Waker::noop()));
        }
    });
    let cause = poll_fn(|cx| driver.borrow_mut().turn(cx).map_or_else(Poll::Ready, |()| Poll::Pending)).await;
    let error = unavailable(&link.node, &cause);
    if cause.kind() == io::ErrorKind::TimedOut && is_shared {
        link.backend().health.report(&link.node, Trouble::TimedOut, &error);
    }
    if link.is_open() {
        link.backend().refresh.trigger();
        if !link.is_idle() {
            recorder.add(Counter::BackendErrors, 1);
            tracing::warn!(node = %link.node, %cause, "lost a connection to the back end with requests in flight");
        }
    }
    recorder.adjust(Gauge::BackendConnections, -1);
    link.set_stalled(false);
    link.fail(&error);
}

impl Driver {
    fn turn(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        self.link.wake_with(Some(cx.waker().clone()));
        if !self.gather(cx) {
            self.write(cx)?;
        }
        self.read(cx)?;
        if self.held_back > 0 {
            self.write(cx)?;
        }
        self.watch_the_time(cx)
    }

    /// While the server is busy anyway, a small write first lets every client that is ready add to it.
    fn gather(&mut self, cx: &mut Context<'_>) -> bool {
        self.gathering = self.unanswered > 0 && !self.gathering && self.link.gains_by_waiting(WORTH_WRITING);
        if self.gathering {
            // Polled once, this wakes the task after the runtime has next looked at its sockets.
            let _ = pin!(tokio::task::yield_now()).poll(cx);
            self.link.wake_with(None);
        }
        self.gathering
    }

    fn write(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        let link = self.link.clone();
        let mut outbox = link.close_write();
        self.held_back = self.admit();
        let before = outbox.len();
        if before > self.held_back || self.write_blocked {
            let blocked = outbox.poll_drain_to(self.held_back, cx, &mut self.stream)?.is_pending();
            // A socket that was full and has taken more shows that the server is reading.
            self.progressed |= self.write_blocked && outbox.len() < before;
            self.write_blocked = blocked;
            if before > LARGEST_READ {
                outbox.release();
            }
        }
        if !link.is_open() && !self.hung_up && !self.write_blocked {
            self.hung_up = Pin::new(&mut self.stream).poll_shutdown(cx)?.is_ready();
        }
        Ok(())
    }

    /// Picks the pending replies whose requests may be written, and gives the length of the others'.
    fn admit(&mut self) -> usize {
        let owed = self.link.owed();
        if self.unanswered == 0 && !owed.is_empty() {
            self.pacer.wrote_to_idle_link(Instant::now());
        }
        let admitted = self.pacer.admit(owed.iter().map(|owed| owed.remaining));
        self.unanswered = if self.link.is_open() { admitted.max(self.unanswered) } else { owed.len() };
        owed.iter().skip(self.unanswered).map(|owed| owed.size).sum()
    }

    fn read(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        loop {
            let owed = self.scanner.known_len().saturating_sub(self.buffer.len());
            if self.buffer.capacity() - self.buffer.len() < self.read_size / 4 {
                // A declared length is believed only as far as doubling what has arrived.
                self.buffer.reserve(owed.min(self.buffer.len()).max(self.read_size));
            }
            let Poll::Ready(count) = pin!(self.stream.read_buf(&mut self.buffer)).poll(cx)? else { return Ok(()) };
            if count == 0 {
                return Err(io::Error::other("the connection was closed"));
            }
            self.progressed = true;
            self.link.set_stalled(false);
            self.link.backend().health.note_answer(&self.link.node);
            self.pacer.received(Instant::now);
            self.read_size = self.read_size.max(count * 4).min(LARGEST_READ);
            let held = self.buffer.len();
            self.hand_out()?;
            if held > 4 * LARGEST_READ && self.buffer.len() < LARGEST_READ {
                self.buffer = BytesMut::from(&self.buffer[..]);
            }
        }
    }

    fn hand_out(&mut self) -> io::Result<()> {
        let link = self.link.clone();
        if link.tunnel.get() {
            self.push(self.buffer.len());
            return Ok(());
        }
        // Replies for the same pending reply leave as one piece: `gathered` is its length so far.
        let mut gathered = 0;
        while let Some(len) = self.scanner.scan(&self.buffer[gathered..]).map_err(io::Error::other)? {
            let frame = &self.buffer[gathered..gathered + len];
            let mut queue = link.owed();
            let Some(pending) = queue.front_mut().filter(|pending| !is_push(&link, frame, pending.expect)) else {
                drop(queue);
                self.deliver_part(std::mem::take(&mut gathered));
                self.push(len);
                continue;
            };
            let error = frame[0] == b'-';
            if error && is_read_only(frame) {
                link.backend().heard_read_only();
            } else if error && frame.starts_with(b"-CROSSSLOT") {
                link.backend().heard_cross_slot();
            } else if error && frame.starts_with(b"-LOADING Redis") {
                link.backend().health.report(&link.node, Trouble::Refusing, &Frame(frame.to_vec().into()));
            }
            gathered += len;
            self.pacer.count_reply(len);
            pending.remaining -= 1;
            if pending.remaining > 0 && !(error && matches!(pending.expect, Expect::Confirmations(_))) {
                continue;
            }
            if let Some(finished) = queue.pop_front() {
                self.unanswered = self.unanswered.saturating_sub(1);
                drop(queue);
                link.deliver(&finished, self.buffer.split_to(std::mem::take(&mut gathered)).freeze(), true);
            }
        }
        self.deliver_part(gathered);
        Ok(())
    }

    fn deliver_part(&mut self, len: usize) {
        if let Some(pending) = self.link.owed().front().filter(|_| len > 0) {
            self.link.deliver(pending, self.buffer.split_to(len).freeze(), false);
        }
    }

    fn push(&mut self, len: usize) {
        self.link.push(Frame(self.buffer.split_to(len).freeze()));
    }

    fn watch_the_time(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        let (link, backend) = (&self.link, self.link.backend());
        let limit = if link.is_open() { backend.timeout } else { backend.timeout.min(PARTING) };
        let watching = !link.is_open() || link.owed().front().is_some_and(|owed| owed.expect != Expect::Blocking);
        self.progressed |= !watching;
        loop {
            if let Some(tick) = &mut self.tick {
                if tick.as_mut().poll(cx).is_pending() {
                    return Ok(());
                }
                let silence = if self.progressed { Duration::ZERO } else { self.stalled_since.elapsed() };
                if silence >= limit {
                    let is_silent = backend.is_silent(&link.node) && backend.topology().primaries.contains(&link.node);
                    let closed = || io::Error::other("the connection was closed");
                    return Err(if link.is_open() || is_silent { timed_out(backend.timeout) } else { closed() });
                } else if silence >= backend.outage_after && self.is_shared && !link.set_stalled(true) {
                    backend.health.report(&link.node, Trouble::Silent, &silent(&link.node, backend.outage_after));
                }
            }
            if std::mem::take(&mut self.progressed) || self.tick.is_none() {
                self.stalled_since = Instant::now();
            }
            self.tick = watching.then(|| Box::pin(sleep((limit.min(backend.outage_after) / 16).min(LONGEST_TICK))));
            if !watching {
                return Ok(());
            }
        }
    }
}

/// Whether a frame's first element names a change of subscriptions.
fn is_confirmation(kind: &[u8]) -> bool {
    kind.ends_with(b"subscribe") && kind.len() <= b"punsubscribe".len()
}

fn is_push(link: &Link, frame: &[u8], expected: Expect) -> bool {
    match frame {
        [b'+', b'0'..=b'9', ..] => link.monitoring.get() && memchr::memmem::find(frame, b"] \"").is_some(),
        [first, ..] if *first == b'>' || *first == b'*' && link.subscribed.get() => {
            let kind = frame.splitn(4, |&byte| byte == b'\n').nth(2).unwrap_or_default().trim_ascii_end();
            if is_confirmation(kind) {
                !matches!(expected, Expect::Confirmations(_))
            } else {
                *first == b'>' || matches!(kind, b"message" | b"pmessage" | b"smessage")
            }
        }
        _ => false,
    }
}
