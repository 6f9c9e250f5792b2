//! A request whose keys may be in any slots, such as `MGET`, as one request for each slot.

use bytes::Bytes;
use indexmap::IndexMap;

use crate::backend::layout::slot_of;
use crate::patterns::memoget;
use crate::resp::{Args, Encode, Frame, command, wrong_arity};

/// How the replies to a request's parts make its own.
pub enum Merge {
    Whole,
    /// It has no parts.
    Refused(Frame),
    Sum(usize),
    AllOk(usize),
    /// The positions of each part's values.
    Values(Vec<Vec<usize>>),
}

/// How many arguments go with each key.
fn width(name: &str) -> usize {
    if name == "mset" { 2 } else { 1 }
}

pub fn keys<'a>(name: &str, args: Args<'a>) -> impl ExactSizeIterator<Item = &'a [u8]> + use<'a> {
    args.skip(1).iter().step_by(width(name))
}

/// False for a well-formed request with one key, which can be sent as it is.
pub fn needs_sorting(name: &str, args: Args<'_>) -> bool {
    args.len() > 1 && args.len() != 1 + width(name)
}

pub fn by_slot(name: &str, args: Args<'_>) -> (Vec<(u16, Bytes)>, Merge) {
    let width = width(name);
    if !(args.len() - 1).is_multiple_of(width) {
        // A node would complain of the slots instead.
        return (Vec::new(), Merge::Refused(wrong_arity(name)));
    }
    let groups = positions_by_slot(keys(name, args));
    let part = |(&slot, positions): (&u16, &Vec<usize>)| {
        let indices = positions.iter().flat_map(|position| 1 + position * width..1 + (position + 1) * width);
        let words: Vec<&[u8]> = [0].into_iter().chain(indices).map(|index| args.at(index)).collect();
        (slot, command(&words))
    };
    let parts: Vec<_> = groups.iter().map(part).collect();
    let merge = match name {
        _ if parts.len() == 1 => Merge::Whole,
        "mget" => Merge::Values(groups.into_values().collect()),
        "mset" => Merge::AllOk(parts.len()),
        _ => Merge::Sum(parts.len()),
    };
    (parts, merge)
}

/// The keys of a `MEMOMGET`, or none if it is malformed.
pub fn memomget_keys(args: Args<'_>) -> impl Iterator<Item = &[u8]> {
    memoget::parse_many(args).map_or(0..0, |(positions, _)| positions).map(move |position| args.at(position))
}

fn positions_by_slot<'a>(keys: impl Iterator<Item = &'a [u8]>) -> IndexMap<u16, Vec<usize>> {
    let mut groups = IndexMap::<u16, Vec<usize>>::new();
    keys.enumerate().for_each(|(position, key)| groups.entry(slot_of(key)).or_default().push(position));
    groups
}

impl Merge {
    /// Takes its parts' replies from `replies`.
    pub fn write(&self, replies: &mut impl Iterator<Item = Frame>, out: &mut impl Encode) {
        let count = match self {
            Self::Whole => return out.shared(&replies.next().unwrap_or_default().0),
            Self::Refused(error) => return out.shared(&error.0),
            Self::Sum(count) | Self::AllOk(count) => *count,
            Self::Values(groups) => groups.len(),
        };
        let parts: Vec<Frame> = replies.take(count).collect();
        match (parts.iter().find(|part| part.is_error()), self) {
            (Some(error), _) => out.shared(&error.0),
            (None, Self::Sum(_)) => out.integer(parts.iter().filter_map(Frame::integer).sum()),
            (None, Self::Values(groups)) => {
                let mut values: Vec<_> =
                    groups.iter().zip(&parts).flat_map(|(at, part)| at.iter().zip(part.children())).collect();
                values.sort_unstable_by_key(|(position, _)| **position);
                out.array(values.len());
                values.iter().for_each(|(_, value)| out.shared(&value.0));
            }
            (None, _) => out.simple(b"OK"),
        }
    }
}
