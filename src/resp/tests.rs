use std::task::{Context, Waker};

use bytes::Bytes;
use proptest::prelude::*;
use proptest::sample::Index;
use redis_protocol::resp2::decode::decode_bytes;
use redis_protocol::resp2::encode::extend_encode;
use redis_protocol::resp2::types::BytesFrame;

use super::*;

fn scan(bytes: &[u8]) -> Result<Scanned, ProtocolError> {
    RequestScanner::default().scan(bytes, RequestLimits::NONE)
}

fn any_reply() -> impl Strategy<Value = Vec<u8>> {
    let leaf = prop_oneof![
        Just(b"_\r\n".to_vec()),
        Just(b"*-1\r\n".to_vec()),
        Just(b"$-1\r\n".to_vec()),
        any::<i64>().prop_map(|number| format!(":{number}\r\n").into_bytes()),
        any::<Vec<u8>>().prop_map(|text| error_reply(text).to_vec()),
        any::<Vec<u8>>().prop_map(|text| command(&[text])[4..].to_vec()),
    ];
    leaf.prop_recursive(4, 32, 4, |inner| {
        prop::collection::vec(inner, 0..4)
            .prop_map(|items| [format!("*{}\r\n", items.len()).into_bytes(), items.concat()].concat())
    })
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn replies_are_counted_unless_one_has_a_null(replies in prop::collection::vec(any_reply(), 0..4), cut: Index) {
        fn has_null(frame: Frame) -> bool {
            frame.is_null() || frame.children().any(has_null)
        }
        let bytes = replies.concat();
        let expected = (!Frame::split(bytes.clone().into()).any(has_null)).then_some(replies.len());
        prop_assert_eq!(count_replies_without_nulls([&bytes[..]]), expected);
        let (head, tail) = bytes.split_at(cut.index(bytes.len() + 1));
        prop_assert!([expected, None].contains(&count_replies_without_nulls([head, tail])));
    }

    #[test]
    fn a_request_is_found_however_it_is_cut(args in prop::collection::vec(any::<Vec<u8>>(), 1..6), step in 1..40usize) {
        let request = Request::of(&args);
        let raw = request.raw();
        let mut scanner = RequestScanner::default();
        for end in (0..raw.len()).step_by(step) {
            prop_assert_eq!(scanner.scan(&raw[..end], RequestLimits::NONE), Ok(Scanned::Incomplete));
        }
        prop_assert_eq!(scanner.scan(raw, RequestLimits::NONE), Ok(Scanned::Request(raw.len())));
        prop_assert_eq!(scanner.args(raw).iter().collect::<Vec<_>>(), args);
        prop_assert_eq!(scanner.request(raw.clone()), request);
    }

    #[test]
    fn a_reply_ends_where_redis_protocol_says_and_has_its_parts(reply in any_reply(), next in any_reply()) {
        fn leaves_of_theirs(frame: BytesFrame) -> Vec<Bytes> {
            match frame {
                BytesFrame::Array(items) => items.into_iter().flat_map(leaves_of_theirs).collect(),
                BytesFrame::BulkString(text) => vec![text],
                _ => Vec::new(),
            }
        }
        fn leaves(frame: Frame) -> Vec<Bytes> {
            if frame.kind() == b'$' && !frame.is_null() { vec![frame.bytes()] } else { frame.children().flat_map(leaves).collect() }
        }
        let stream = Bytes::from([reply, next].concat());
        // That crate reads no RESP3 null here, and no error that is not UTF-8.
        if let Ok(Some((theirs, length))) = decode_bytes(&stream) {
            prop_assert_eq!(ReplyScanner::default().scan(&stream), Ok(Some(length)));
            prop_assert_eq!(leaves(Frame(stream.slice(..length))), leaves_of_theirs(theirs));
        }
    }

    #[test]
    fn a_request_has_the_arguments_that_redis_protocol_wrote(args in prop::collection::vec(any::<Vec<u8>>(), 1..6)) {
        let (mut raw, mut scanner) = (bytes::BytesMut::new(), RequestScanner::default());
        let request = BytesFrame::Array(args.iter().map(|arg| BytesFrame::BulkString(arg.clone().into())).collect());
        extend_encode(&mut raw, &request, false).unwrap();
        prop_assert_eq!(scanner.scan(&raw, RequestLimits::NONE), Ok(Scanned::Request(raw.len())));
        prop_assert_eq!(scanner.args(&raw).iter().collect::<Vec<_>>(), args);
    }

    #[test]
    fn a_reply_is_found_however_it_is_cut(reply in any_reply(), step in 1..40usize) {
        let mut scanner = ReplyScanner::default();
        for end in (0..reply.len()).step_by(step) {
            prop_assert_eq!(scanner.scan(&reply[..end]), Ok(None));
        }
        prop_assert_eq!(scanner.scan(&[&reply[..], b"+next\r\n"].concat()), Ok(Some(reply.len())));
    }

    #[test]
    fn an_outbox_writes_all_but_what_it_must_keep(sizes in prop::collection::vec(0..40_000usize, 0..80), kept: Index) {
        let pieces: Vec<Bytes> = sizes.iter().map(|&size| vec![size as u8; size].into()).collect();
        let whole = pieces.concat();
        let mut outbox = Outbox::default();
        let mut written = Vec::new();
        pieces.iter().for_each(|piece| outbox.shared(piece));
        for kept in [kept.index(whole.len() + 1), 0] {
            prop_assert!(outbox.poll_drain_to(kept, &mut Context::from_waker(Waker::noop()), &mut written).is_ready());
            prop_assert!(written == whole[..whole.len() - kept]);
        }
    }

    #[test]
    fn integers_read_as_they_are_written(number: i64) {
        prop_assert_eq!(parse_integer(number.to_string().as_bytes()), Some(number));
    }
}

#[test]
fn deep_nesting_needs_no_stack() {
    let nested = [b"*1\r\n".repeat(1_000_000), b":1\r\n".to_vec()].concat();
    assert_eq!(ReplyScanner::default().scan(&nested), Ok(Some(nested.len())));
    assert_eq!(scan(&nested), Err(ProtocolError::NotBulk(b'*')));
}

#[test]
fn inline_and_loose_requests_are_rewritten() {
    let line = b"SET \"a\\x41\\n b\" 'it\\'s'\r\n";
    assert_eq!(scan(line), Ok(Scanned::Rewritten(line.len(), Request::of(&["SET", "aA\n b", "it's"]))));
    assert_eq!(scan(b"*1\r\n$4\r\nPINGxx"), Ok(Scanned::Rewritten(14, Request::of(&["PING"]))));
    assert_eq!(scan(b"GET \"k\"x\n"), Err(ProtocolError::Malformed("unbalanced quotes in request")));
    assert_eq!(scan(b"*0\r\n"), Ok(Scanned::Blank(4)));
}

#[test]
fn a_frame_gives_its_parts() {
    let frame = Frame(Bytes::from_static(b"%2\r\n+a\r\n=7\r\ntxt:one\r\n$1\r\nb\r\n*2\r\n:-3\r\n$-1\r\n"));
    assert_eq!(frame.field("a").map(|text| text.string()), Some("one".into()));
    let inner: Vec<_> = frame.field("b").unwrap().children().collect();
    assert_eq!((inner[0].integer(), inner[1].is_null(), inner[1].text()), (Some(-3), true, &b""[..]));
}
