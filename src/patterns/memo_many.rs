//! `MEMOMGET`: its arguments, and one look at many keys.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;
use indexmap::IndexMap;

use super::lease::Change;
use super::memo::{Look, MemoGet};
use super::shared::arguments::{invalid, quoted};
use super::shared::snapshot::{MOST_SNAPSHOTS, Stamps};
use super::{Answer, COMPANIONS, Caller, Delivery, Result, WaitOptions, millis};
use crate::backend::layout::slot_of;
use crate::backend::{Call, Ledger, Shape, script};
use crate::metrics::Outcome;
use crate::resp::{Args, Encode, Frame, Outbox, Protocol, parse_integer};

const MOST_KEYS: usize = 10_000;
/// Redis serves nobody else during a call, and some servers take only 3,999 arguments.
const MOST_KEYS_PER_CALL: usize = 500;
/// Where the keys begin among a request's arguments.
pub const FIRST_KEY: usize = 2;

/// Gives the keys' positions in the request, and the options.
pub fn parse(args: Args<'_>) -> Result<(Range<usize>, WaitOptions)> {
    let count = parse_integer(args.at(1)).and_then(|count| usize::try_from(count).ok());
    let Some(count @ 1..=MOST_KEYS) = count else {
        return Err(invalid("numkeys", format!("{} is not a number from 1 to {MOST_KEYS}", quoted(args.at(1)))));
    };
    let end = FIRST_KEY + count;
    if end > args.len() {
        return Err(invalid("numkeys", format!("it is {count}, but only {} arguments follow", args.len() - FIRST_KEY)));
    }
    Ok((FIRST_KEY..end, WaitOptions::read(args.skip(end))?))
}

/// What one key's triple says.
pub enum Triple {
    Found(Look),
    Failed(Bytes),
}

impl Triple {
    /// Fails for an error that is not about this key alone.
    pub fn new(look: Result<Look>) -> Result<Self> {
        match look {
            Ok(look) => Ok(Self::Found(look)),
            Err(error) => match error.text().strip_prefix(b"LOADFAILED ") {
                Some(message) => Ok(Self::Failed(Bytes::copy_from_slice(message))),
                None if error.is_error_with("WRONGTYPE") => Ok(Self::Failed(Bytes::copy_from_slice(error.text()))),
                None => Err(error),
            },
        }
    }

    pub fn is_busy(&self) -> bool {
        matches!(self, Self::Found(Look::Busy))
    }

    pub fn token(&self) -> Option<&Bytes> {
        match self {
            Self::Found(Look::Miss(grant) | Look::Stale(_, Some(grant))) => Some(&grant.token),
            _ => None,
        }
    }

    /// Writes it, and keeps what the same key is told if it is named again.
    pub fn reply(&mut self, protocol: Protocol, out: &mut Outbox) -> Outcome {
        match self {
            Self::Found(look) => {
                let outcome = look.reply(protocol, out);
                match look {
                    Look::Miss(_) => *look = Look::Busy,
                    Look::Stale(_, grant) => *grant = None,
                    _ => {}
                }
                outcome
            }
            Self::Failed(message) => {
                out.array(3);
                out.bulk(b"failed");
                out.bulk(message);
                out.null(protocol);
                Outcome::Error
            }
        }
    }
}

/// Looks at all the keys at once, and takes the leases that are free. After an error it holds none.
pub async fn look(caller: &Caller, reads: &[MemoGet<'_>]) -> Result<Vec<Triple>> {
    let answers = ask(caller, reads).await;
    let triples =
        reads.iter().zip(answers).map(|(read, answer)| Triple::new(answer.and_then(|it| read.read(caller, it))));
    let triples: Vec<_> = triples.collect();
    if triples.iter().any(Result::is_err) {
        let caller = &Caller::background(caller.tenant.clone());
        let held = reads.iter().zip(&triples).filter_map(|(read, it)| Some((read.key, it.as_ref().ok()?.token()?)));
        join_all(held.map(|(key, token)| Change::GiveUp.apply(caller, key, token))).await;
    }
    triples.into_iter().collect()
}

/// One answer for each key. On a Cluster, those that need the ledger are asked again with one snapshot of it.
async fn ask(caller: &Caller, reads: &[MemoGet<'_>]) -> Vec<Result<Answer>> {
    let mut answers = vec![Err(Frame::default()); reads.len()];
    let mut tags = vec![Vec::new(); reads.len()];
    let mut open: Vec<usize> = (0..reads.len()).collect();
    let mut stamps = None::<Stamps>;
    if caller.pool().router.shape() == Shape::Unknown {
        caller.await_turn().await;
        let _ = caller.pool().any_link().await;
    }
    for _ in 0..=MOST_SNAPSHOTS {
        let groups = groups_of(caller, reads, &open);
        let calls = groups.iter().map(|group| {
            let snapshot = stamps.as_ref().map(|stamps| stamps.of(group.iter().map(|&at| &tags[at][..])));
            call_for(group.iter().map(|&at| &reads[at]), snapshot.map_or(Ledger::Wanted, Ledger::Snapshot))
        });
        let replies = caller.run_each(calls.map(Rc::new).collect()).await;
        for (group, reply) in groups.iter().zip(replies) {
            let mut parts = reply.as_ref().map(Frame::children).map_err(Frame::clone);
            for &at in group {
                answers[at] = parts
                    .as_mut()
                    .map_err(|error| error.clone())
                    .and_then(|parts| parts.take_one().ok())
                    .map(Answer::new);
            }
        }
        open.retain(|&at| match &answers[at] {
            Ok(answer) if answer.status() == b"needs" => {
                tags[at].extend_from_slice(answer.rest.clone().take_one().text());
                true
            }
            _ => false,
        });
        if open.is_empty() || matches!(caller.delivery, Delivery::Queued(_)) {
            break;
        }
        match caller.stamps(open.iter().map(|&at| &tags[at][..]), true).await {
            Ok(taken) => stamps = Some(taken),
            Err(error) => {
                open.iter().for_each(|&at| answers[at] = Err(error.clone()));
                break;
            }
        }
    }
    answers
}

/// The positions of each call's keys. A transaction has room for only one call.
fn groups_of(caller: &Caller, reads: &[MemoGet<'_>], positions: &[usize]) -> Vec<Vec<usize>> {
    if matches!(caller.delivery, Delivery::Queued(_)) {
        return vec![positions.to_vec()];
    }
    let is_sharded = caller.pool().router.is_sharded();
    let mut slots = IndexMap::<Option<u16>, Vec<usize>>::new();
    for &at in positions {
        slots.entry(is_sharded.then(|| slot_of(reads[at].key))).or_default().push(at);
    }
    slots.values().flat_map(|slot| slot.chunks(MOST_KEYS_PER_CALL)).map(<[_]>::to_vec).collect()
}

fn call_for<'a>(reads: impl Iterator<Item = &'a MemoGet<'a>>, ledger: Ledger) -> Call {
    let mut reads = reads.peekable();
    let mut call = Call::new(script!("memomget"), reads.peek().map_or(0, |first| slot_of(first.key)), ledger);
    for read in reads {
        call.key_with(read.key, COMPANIONS);
        call.unnamed(&millis(read.lease).to_string().into());
        call.unnamed(&Bytes::from_static(if read.loads { b"1" } else { b"0" }));
    }
    call
}
