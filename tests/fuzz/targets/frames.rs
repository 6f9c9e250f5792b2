//! The scanners find the same requests and replies however the bytes are cut.
//!
//! The first byte picks the size of the pieces and the limits; the rest is the stream.

#![no_main]

use bytes::Bytes;
use larder_fuzz::resp::{Frame, ProtocolError, ReplyScanner, Request, RequestLimits, RequestScanner, Scanned};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [options, stream @ ..] = input else { return };
    let piece = usize::from(options & 0x1f) + 1;
    let limits = RequestLimits {
        max_argument_size: if options & 0x20 == 0 { usize::MAX } else { 16 },
        must_sign_in: options & 0x40 != 0,
    };

    let whole = requests(stream, usize::MAX, limits);
    assert_eq!(requests(stream, piece, limits), whole);
    whole.iter().flatten().for_each(check_forwardable);

    let whole = replies(stream, usize::MAX);
    assert_eq!(replies(stream, piece), whole);
    let frames: Vec<_> = Frame::split(Bytes::copy_from_slice(stream)).collect();
    assert!(frames.iter().map(|frame| frame.0.len()).eq(whole.into_iter().flatten()));
    frames.iter().for_each(|frame| look_inside(frame, 4));
});

/// How much of the stream has arrived after each read.
fn arrivals(stream: &[u8], piece: usize) -> impl Iterator<Item = usize> {
    (0..stream.len()).step_by(piece).chain([stream.len()])
}

fn requests(stream: &[u8], piece: usize, limits: RequestLimits) -> Vec<Result<Request, ProtocolError>> {
    let (mut scanner, mut start, mut found) = (RequestScanner::default(), 0, Vec::new());
    for end in arrivals(stream, piece) {
        loop {
            start += match scanner.scan(&stream[start..end], limits) {
                Ok(Scanned::Incomplete) => break,
                Ok(Scanned::Blank(len)) => len,
                Ok(Scanned::Request(len)) => {
                    found.push(Ok(scanner.request(Bytes::copy_from_slice(&stream[start..start + len]))));
                    len
                }
                Ok(Scanned::Rewritten(len, request)) => {
                    found.push(Ok(request));
                    len
                }
                Err(error) => {
                    found.push(Err(error));
                    return found;
                }
            };
        }
    }
    found
}

/// Clients share back-end connections, so what is forwarded must be the one plain encoding of its arguments.
fn check_forwardable(request: &Request) {
    assert_eq!(&Request::of(&request.args().iter().collect::<Vec<_>>()), request);
    let (raw, mut scanner) = (request.raw(), RequestScanner::default());
    assert_eq!(scanner.scan(raw, RequestLimits::NONE), Ok(Scanned::Request(raw.len())));
    assert_eq!(&scanner.request(raw.clone()), request);
    let as_reply = Frame(raw.clone());
    assert!(as_reply.children().map(|child| child.bytes()).eq(request.args().iter()));
}

/// The replies' lengths, and then `None` if the stream is malformed.
fn replies(stream: &[u8], piece: usize) -> Vec<Option<usize>> {
    let (mut scanner, mut start, mut found) = (ReplyScanner::default(), 0, Vec::new());
    for end in arrivals(stream, piece) {
        loop {
            let known_len = scanner.known_len();
            match scanner.scan(&stream[start..end]) {
                Ok(None) => break,
                Ok(Some(len)) => {
                    assert!(len >= known_len);
                    found.push(Some(len));
                    start += len;
                }
                Err(_) => {
                    found.push(None);
                    return found;
                }
            }
        }
    }
    found
}

fn look_inside(frame: &Frame, depth: usize) {
    assert_eq!(frame.bytes(), frame.text());
    assert!(frame.integer().is_none_or(|number| number.to_string() == frame.string()));
    assert!(!frame.is_null() || frame.text().is_empty());
    assert!(frame.field("a").is_none_or(|value| frame.children().any(|child| child == value)));
    if depth > 0 {
        frame.children().for_each(|child| look_inside(&child, depth - 1));
    }
}
