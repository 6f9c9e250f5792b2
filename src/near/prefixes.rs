//! Choosing the prefixes of which one server reports every write.
//!
//! Tracking single keys would wear a server out: it remembers each name until that key is written, even after the
//! connection has closed. A prefix (`CLIENT TRACKING ... BCAST`) ends with its connection. Its price is a notice for
//! each write under it, and a comparison for each write anywhere. So prefixes are few and short, which lets proxies
//! share them, and one whose notices outnumber its hits is given up for a while.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashMap;

use super::Moment;
use crate::backend::layout::LEDGER;

/// For one connection. Past this, one empty prefix stands for all keys.
const MOST_PREFIXES: usize = 12;
/// By how many a prefix's notices may outnumber its hits: at first, and after a long time of paying.
const FIRST_CREDIT: i64 = 1000;
const MOST_CREDIT: i64 = 50_000;
const SHORTEST_BAN: Duration = Duration::from_secs(1);
const LONGEST_BAN: Duration = Duration::from_secs(64);
/// What precedes the key in the name of a companion, such as a bucket.
const COMPANIONS: &[u8] = b"larder:{";
const COMPANION_PREFIX_LEN: usize = b"larder:{WORD}k:".len();

pub struct Prefix {
    pub bytes: Box<[u8]>,
    credit: AtomicI64,
}

impl Prefix {
    pub fn earn(&self, hits: u32) {
        if self.credit.load(Relaxed) < MOST_CREDIT {
            self.credit.fetch_add(hits.into(), Relaxed);
        }
    }

    /// Counts a notice. False once the prefix no longer pays.
    pub fn spend(&self) -> bool {
        self.credit.fetch_sub(1, Relaxed) > 0
    }
}

struct Ban {
    length: Duration,
    until: Moment,
}

#[derive(Default)]
pub struct Prefixes {
    /// None begins with another, which Redis would refuse.
    chosen: Vec<Arc<Prefix>>,
    bans: HashMap<Box<[u8]>, Ban>,
}

impl Prefixes {
    pub fn chosen(&self) -> &[Arc<Prefix>] {
        &self.chosen
    }

    /// Whether `add` might do anything for this key.
    pub fn can_add(&self, name: &[u8], now: Moment) -> bool {
        covering(&self.chosen, name).is_none() && namespaces(name).any(|prefix| !self.is_banned(prefix, now))
    }

    /// Chooses a prefix for a key, if any is allowed. It may take the place of longer ones.
    pub fn add(&mut self, name: &[u8], server_has_room: bool, now: Moment) {
        if !self.can_add(name, now) {
            return;
        }
        let allowed = || namespaces(name).filter(|prefix| !self.is_banned(prefix, now));
        let replaces_none = |prefix: &&[u8]| !self.chosen.iter().any(|chosen| chosen.bytes.starts_with(prefix));
        let choice = if server_has_room && self.chosen.len() < MOST_PREFIXES {
            allowed().find(replaces_none).or_else(|| allowed().next())
        } else {
            Some(&b""[..]).filter(|all| !self.is_banned(all, now))
        };
        if let Some(bytes) = choice {
            self.chosen.retain(|chosen| !chosen.bytes.starts_with(bytes));
            self.chosen.push(Arc::new(Prefix { bytes: bytes.into(), credit: FIRST_CREDIT.into() }));
        }
    }

    /// Gives up a prefix, for twice as long as last time if that was recent.
    pub fn ban(&mut self, prefix: &Prefix, now: Moment) {
        self.chosen.retain(|chosen| chosen.bytes != prefix.bytes);
        self.bans.retain(|_, ban| now.since(ban.until) < LONGEST_BAN);
        let length = self.bans.get(&prefix.bytes).map_or(SHORTEST_BAN, |ban| LONGEST_BAN.min(2 * ban.length));
        self.bans.insert(prefix.bytes.clone(), Ban { length, until: now.plus(length) });
    }

    fn is_banned(&self, prefix: &[u8], now: Moment) -> bool {
        self.bans.get(prefix).is_some_and(|ban| now < ban.until)
    }
}

pub fn covering<'a>(prefixes: &'a [Arc<Prefix>], name: &[u8]) -> Option<&'a Arc<Prefix>> {
    prefixes.iter().find(|prefix| name.starts_with(&prefix.bytes))
}

/// The prefixes that a key could be tracked by, shortest first. They stop at its first digit, where ids begin.
fn namespaces(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (shortest, longest) = match name {
        LEDGER => (name.len(), name.len()),
        _ if owner_of(name) != name => (COMPANIONS.len(), COMPANION_PREFIX_LEN),
        _ => (0, name.iter().position(u8::is_ascii_digit).unwrap_or(name.len())),
    };
    stems(&name[..longest]).filter(move |stem| stem.len() >= shortest)
}

/// Where a name's parts end: after punctuation, before a number, and at its end.
pub fn stems(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    let is_cut = |pair: &[u8]| pair[0].is_ascii_punctuation() || !pair[0].is_ascii_digit() && pair[1].is_ascii_digit();
    let cuts = name.windows(2).enumerate().filter(move |(_, pair)| is_cut(pair));
    cuts.map(|(position, _)| &name[..=position]).chain([name])
}

/// The user's own part of a companion's name, and any other name whole.
pub fn owner_of(name: &[u8]) -> &[u8] {
    name.get(COMPANION_PREFIX_LEN..).filter(|_| name.starts_with(COMPANIONS)).unwrap_or(name)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn chosen(prefixes: &Prefixes) -> Vec<&str> {
        prefixes.chosen().iter().map(|prefix| std::str::from_utf8(&prefix.bytes).unwrap()).collect()
    }

    #[test]
    fn a_key_is_tracked_by_its_shortest_namespace() {
        for (name, prefix) in [
            ("user:42:likes", "user:"),
            ("k17", "k"),
            ("settings", "settings"),
            ("42", ""),
            ("", ""),
            ("larder:tags", "larder:tags"),
            ("larder:{04C2}b:tx:60:0", "larder:{"),
        ] {
            let mut prefixes = Prefixes::default();
            prefixes.add(name.as_bytes(), true, Moment::default());
            assert_eq!(chosen(&prefixes), [prefix]);
        }
    }

    #[test]
    fn a_noisy_prefix_gives_way_to_a_longer_one_and_is_tried_again_ever_later() {
        let (mut prefixes, mut now) = (Prefixes::default(), Moment::default());
        for seconds in [1, 2, 4] {
            prefixes.add(b"app:1", true, now);
            assert_eq!(chosen(&prefixes), ["app:"]);
            prefixes.ban(&prefixes.chosen()[0].clone(), now);
            now = now.plus(Duration::from_secs(seconds));
            for name in ["app:1", "app:user:1"] {
                prefixes.add(name.as_bytes(), true, now.minus(Duration::from_millis(1)));
            }
            assert_eq!(chosen(&prefixes), ["app:user:"]);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_key_is_covered_by_a_few_prefixes_that_do_not_overlap(names in vec("[a-e:]{1,4}[0-9]?", 0..60)) {
            let mut prefixes = Prefixes::default();
            names.iter().for_each(|name| prefixes.add(name.as_bytes(), true, Moment::default()));
            let chosen = chosen(&prefixes);
            prop_assert!(chosen.len() <= MOST_PREFIXES);
            for name in names.iter().map(String::as_str).chain(chosen.iter().copied()) {
                prop_assert_eq!(chosen.iter().filter(|prefix| name.starts_with(**prefix)).count(), 1);
            }
        }
    }
}
