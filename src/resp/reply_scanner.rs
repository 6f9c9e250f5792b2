//! Finding where a reply ends.

use super::{find_cr, parse_integer, short_header};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the reply is not in the Redis protocol")]
pub struct MalformedReply;

/// Nesting needs no stack: it is enough to count the frames that are still owed.
#[derive(Debug, Default)]
pub struct ReplyScanner {
    position: usize,
    owed: u64,
}

impl ReplyScanner {
    /// The length of the reply that starts `buffer`, once all of it is there. Until then, call again
    /// with the same start and more bytes.
    pub fn scan(&mut self, buffer: &[u8]) -> Result<Option<usize>, MalformedReply> {
        if self.position == 0 {
            if let Some((len, content)) = short_header(b'$', buffer).filter(|(len, content)| len + 2 <= content.len()) {
                return Ok(Some(buffer.len() - content.len() + len + 2));
            }
            self.owed = 1;
        }
        while self.owed > 0 {
            let Some(rest @ [kind, ..]) = buffer.get(self.position..) else { return Ok(None) };
            if let Some((len, content)) = short_header(b'$', rest) {
                self.position = buffer.len() - content.len() + len + 2;
                self.owed -= 1;
                continue;
            } else if let Some((count, content)) = short_header(b'*', rest) {
                self.position = buffer.len() - content.len();
                self.owed = (self.owed - 1).checked_add(count as u64).ok_or(MalformedReply)?;
                continue;
            } else if !b"$=!*~>%|+-:_,#(".contains(kind) {
                return Err(MalformedReply);
            }
            let Some(end) = find_cr(rest).filter(|end| end + 2 <= rest.len()) else { return Ok(None) };
            let size = || parse_integer(&rest[1..end]).map(|size| u64::try_from(size).ok()).ok_or(MalformedReply);
            let (payload, children) = match kind {
                b'$' | b'=' | b'!' => (size()?.map_or(0, |size| size + 2), 0),
                b'*' | b'~' | b'>' => (0, size()?.unwrap_or(0)),
                b'%' => (0, size()?.unwrap_or(0) * 2),
                // Attributes belong to the frame that follows them.
                b'|' => (0, size()?.unwrap_or(0) * 2 + 1),
                _ => (0, 0),
            };
            let step = usize::try_from(payload).ok().and_then(|payload| payload.checked_add(end + 2));
            self.position = step.and_then(|step| step.checked_add(self.position)).ok_or(MalformedReply)?;
            self.owed = (self.owed - 1).checked_add(children).ok_or(MalformedReply)?;
        }
        Ok((self.position <= buffer.len()).then(|| std::mem::take(&mut self.position)))
    }

    /// The unfinished reply is at least this long.
    pub fn known_len(&self) -> usize {
        self.position
    }
}

/// How many whole replies the pieces hold together, found by their headers alone. None if there is a null among them,
/// and also for anything unusual, such as a map, or a header that is cut in two.
pub fn count_replies_without_nulls<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Option<usize> {
    let mut frames = 0;
    let mut children = 0;
    let mut payload = 0;
    for mut piece in pieces {
        while let Some(rest @ [kind, ..]) = piece.get(payload..) {
            frames += 1;
            if let Some((len, content)) = short_header(b'$', rest) {
                (payload, piece) = (len + 2, content);
                continue;
            }
            let end = find_cr(rest)?;
            let size = || usize::try_from(parse_integer(rest.get(1..end)?)?).ok();
            payload = 0;
            piece = rest.get(end + 2..)?;
            match kind {
                b'$' => payload = size()? + 2,
                b'*' => children = size()?.checked_add(children)?,
                b'+' | b'-' | b':' => {}
                _ => return None,
            }
        }
        payload -= piece.len();
    }
    usize::checked_sub(frames, children)
}
