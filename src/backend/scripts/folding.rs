//! Fitting a script's call into a request, on a server that limits a request's arguments.
//!
//! What does not fit travels packed in two more arguments, and `lua/unfold.lua` puts it back. So the call stays one
//! atomic step. Its keys share a slot, so the server can route it by those that are still declared.

use crate::backend::layout::pack;
use crate::resp::{Encode, Frame, Outbox};

/// The command's name, the script, and the number of keys.
const HEAD: usize = 3;
const PACKED_LISTS: usize = 2;

/// Writes `request`, an `EVAL` or `EVALSHA` of a script that unfolds, with `most_arguments` at most.
pub fn fold(request: Outbox, most_arguments: usize, out: &mut Outbox) {
    let words: Vec<Frame> = Frame(request.into_bytes()).children().collect();
    let Some(([command, script, key_count], rest)) = words.split_first_chunk::<HEAD>() else { return };
    let room = most_arguments - HEAD - PACKED_LISTS;
    let (keys, arguments) = rest.split_at(key_count.integer().unwrap_or(0) as usize);
    let (keys, more_keys) = keys.split_at(keys.len().min(room));
    let (arguments, more_arguments) = arguments.split_at(arguments.len().min(room - keys.len()));

    out.array(HEAD + keys.len() + arguments.len() + PACKED_LISTS);
    out.shared(&command.0);
    out.shared(&script.0);
    out.bulk_number(keys.len() as i64);
    keys.iter().chain(arguments).for_each(|word| out.shared(&word.0));
    for list in [more_keys, more_arguments] {
        let mut packed = Vec::new();
        list.iter().for_each(|word| pack(&mut packed, word.text()));
        out.shared_bulk(&packed.into());
    }
}
