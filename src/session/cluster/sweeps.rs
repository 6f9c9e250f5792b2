//! Refusing scripts that go through all keys. On a Cluster they would reach one shard, and report success.
//!
//! Running one on every shard would not be atomic, and its replies could not be merged. A script whose first key has a
//! hash tag is taken to look only for keys with that tag, which are all on its shard.

use std::sync::LazyLock;

use memchr::{memchr, memchr2_iter};
use quick_cache::sync::Cache;
use sha1::{Digest, Sha1};

use super::everywhere::SPANNING_ALL_SLOTS;
use crate::command::Command;
use crate::resp::{Args, Frame};
use crate::session::client::Client;

/// The sweeping scripts that clients have sent, by digest in lower case, each with the command that it calls.
static SEEN: LazyLock<Cache<Vec<u8>, &'static str>> = LazyLock::new(|| Cache::new(10_000));

pub fn refusal(client: &Client, command: &Command, args: Args<'_>) -> Option<Frame> {
    let sweep = match command.name {
        "eval" | "eval_ro" => remember(args.at(1)),
        "evalsha" | "evalsha_ro" => SEEN.get(&args.at(1).to_ascii_lowercase()),
        // Another proxy would not know its digest, so one that takes no keys is not loaded at all.
        "script" | "function" if args.is(1, "LOAD") => {
            let text = args.at(args.len() - 1);
            remember(text).filter(|_| !text.windows(5).any(|word| word.eq_ignore_ascii_case(b"KEYS[")))
        }
        _ => None,
    }?;
    if command.first_key(args).is_some_and(has_hash_tag) || client.router().primaries().len() == 1 {
        return None;
    }
    Some(Frame::from_error(format!(
        "ERR this script calls {}, which would reach only one shard of the Cluster behind larder. Send that command \
         from the client, or give the script a first key with the hash tag of the keys that it looks for",
        sweep.to_uppercase()
    )))
}

fn remember(script: &[u8]) -> Option<&'static str> {
    let sweep = sweep_in(script)?;
    SEEN.insert(hex::encode(Sha1::digest(script)).into_bytes(), sweep);
    Some(sweep)
}

/// The first such command that is named as a function's first argument, or as in `pcall(redis.call, 'SCAN')`.
fn sweep_in(script: &[u8]) -> Option<&'static str> {
    memchr2_iter(b'\'', b'"', script).find_map(|at| {
        let is_quoted = |name: &&str| {
            script.get(at + 1..at + 1 + name.len()).is_some_and(|word| word.eq_ignore_ascii_case(name.as_bytes()))
                && script.get(at + 1 + name.len()) == Some(&script[at])
        };
        let name = SPANNING_ALL_SLOTS.into_iter().find(is_quoted)?;
        let before = script[..at].trim_ascii_end();
        let is_called = [&b"("[..], b"call", b"call,"].iter().any(|end| before.ends_with(end));
        let line = &before[before.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1)..];
        (is_called && !line.trim_ascii_start().starts_with(b"--")).then_some(name)
    })
}

fn has_hash_tag(key: &[u8]) -> bool {
    memchr(b'{', key).and_then(|open| memchr(b'}', &key[open + 1..])).is_some_and(|length| length > 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_call_counts_as_a_sweep() {
        for (script, expected) in [
            ("for _, k in ipairs(redis.call('KEYS', ARGV[1])) do end", Some("keys")),
            ("local r = rcall(\n  \"scan\", cursor)", Some("scan")),
            ("pcall(redis.call, 'FlushDB')", Some("flushdb")),
            ("return redis.call'dbsize'", Some("dbsize")),
            ("return redis.call('SSCAN', KEYS[1], 0)", None),
            ("return redis.call('HGET', KEYS[1], 'keys') or t['scan']", None),
            ("  -- not redis.call('KEYS', '*')\nreturn '", None),
        ] {
            assert_eq!(sweep_in(script.as_bytes()), expected, "{script}");
        }
    }
}
