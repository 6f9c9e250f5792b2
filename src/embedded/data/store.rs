//! All the databases, with expiry, eviction and the memory limit applied.

use std::time::{Instant, SystemTime};

use bytes::Bytes;

use super::database::{Database, Entry};
use super::watched::Watched;
use super::{Collection, Set, Value};
use crate::config::MaxMemory;
use crate::embedded::clients::Clients;
use crate::embedded::reply::Error;

const WRONG_TYPE: &str = "WRONGTYPE Operation against a key holding the wrong kind of value";
const EXPIRED_PER_STEP: usize = 1000;

#[derive(Default)]
pub struct Stats {
    pub commands: u64,
    pub hits: u64,
    pub misses: u64,
    pub expired: u64,
    pub evicted: u64,
}

pub struct Store {
    pub databases: Vec<Database>,
    pub watched: Vec<Watched>,
    pub clients: Clients,
    pub stats: Stats,
    pub maxmemory: MaxMemory,
    /// Past the limit, with nothing left that the policy may evict.
    pub(super) is_full: bool,
    pub run_id: String,
    pub started: Instant,
    /// The database of the request being run.
    pub selected: usize,
    /// When that request began, in Unix milliseconds.
    pub now: i64,
    uses: u64,
}

pub fn unix_micros() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_micros() as i64)
}

impl Store {
    pub fn new(maxmemory: MaxMemory, databases: usize) -> Self {
        Self {
            databases: (0..databases).map(|_| Database::new(maxmemory.policy)).collect(),
            watched: (0..databases).map(|_| Watched::default()).collect(),
            clients: Clients::default(),
            stats: Stats::default(),
            maxmemory,
            is_full: false,
            run_id: (0..40).map(|_| fastrand::digit(16)).collect(),
            started: Instant::now(),
            selected: 0,
            now: 0,
            uses: 0,
        }
    }

    pub fn begin(&mut self, database: usize) {
        self.selected = database;
        self.now = unix_micros() / 1000;
    }

    pub fn db(&self) -> &Database {
        &self.databases[self.selected]
    }

    fn db_mut(&mut self) -> &mut Database {
        &mut self.databases[self.selected]
    }

    /// Runs `action` with another database selected.
    pub fn in_database<T>(&mut self, database: usize, action: impl FnOnce(&mut Self) -> T) -> T {
        let selected = std::mem::replace(&mut self.selected, database);
        let result = action(self);
        self.selected = selected;
        result
    }

    pub fn is_expired(&self, at: usize) -> bool {
        self.db().entry(at).deadline.is_some_and(|deadline| deadline < self.now)
    }

    fn locate(&mut self, key: &[u8]) -> Option<usize> {
        let at = self.db().position(key)?;
        if self.is_expired(at) {
            self.stats.expired += 1;
            self.remove_at(self.selected, at);
            return None;
        }
        Some(at)
    }

    fn locate_and_touch(&mut self, key: &[u8]) -> Option<usize> {
        let at = self.locate(key)?;
        self.uses += 1;
        self.databases[self.selected].touch(at, self.uses);
        Some(at)
    }

    /// Looks at a key without counting that as a use.
    pub fn peek(&mut self, key: &[u8]) -> Option<&Entry> {
        self.locate(key).map(|at| self.db().entry(at))
    }

    pub fn get(&mut self, key: &[u8]) -> Option<&Entry> {
        self.locate_and_touch(key).map(|at| self.db().entry(at))
    }

    /// Counts a hit or a miss for a read, before the read itself.
    pub fn count_read(&mut self, key: &[u8]) {
        *if self.peek(key).is_some() { &mut self.stats.hits } else { &mut self.stats.misses } += 1;
    }

    pub fn string(&mut self, key: &[u8]) -> Result<Option<&Bytes>, Error> {
        match self.get(key).map(|entry| &entry.value) {
            None => Ok(None),
            Some(Value::String(bytes)) => Ok(Some(bytes)),
            Some(_) => Err(WRONG_TYPE.into()),
        }
    }

    pub fn collection<C: Collection>(&mut self, key: &[u8]) -> Result<Option<&C>, Error> {
        let Some(at) = self.locate_and_touch(key) else { return Ok(None) };
        Ok(Some(C::within(self.db_mut().value_mut(at)).ok_or(WRONG_TYPE)?))
    }

    /// The sets at several keys, to be read side by side.
    pub fn sets<'k>(&mut self, keys: impl Iterator<Item = &'k [u8]>) -> Result<Vec<Option<&Set>>, Error> {
        let keys: Vec<_> = keys.collect();
        // Removing an expired key moves another, so all are looked at before any is borrowed.
        for key in &keys {
            self.collection::<Set>(key)?;
        }
        let db = self.db();
        let set_at = |key| if let Value::Set(set) = &db.entry(db.position(key)?).value { Some(&**set) } else { None };
        Ok(keys.into_iter().map(set_at).collect())
    }

    /// Changes a value in place, or `initial()` if there is none. The expiry stays.
    pub fn edit<T>(&mut self, key: &[u8], initial: impl FnOnce() -> Value, change: impl FnOnce(&mut Value) -> T) -> T {
        let at = self.locate_and_touch(key).unwrap_or_else(|| self.add(key, initial()));
        let value = self.db_mut().value_mut(at);
        let old_size = value.size();
        let result = change(value);
        self.db_mut().resized(at, old_size);
        self.watched[self.selected].note_change(key);
        result
    }

    /// Call this only for a real change: it fails the transactions that watch the key.
    pub fn edit_collection<C: Collection, T>(
        &mut self,
        key: &[u8],
        change: impl FnOnce(&mut C) -> T,
    ) -> Result<T, Error> {
        let edited = self.edit(key, C::empty, |value| C::within(value).map(|inner| (change(inner), inner.len())));
        let (result, len) = edited.ok_or(WRONG_TYPE)?;
        if len == 0 {
            self.remove(key);
        }
        Ok(result)
    }

    pub fn put(&mut self, key: &[u8], value: Value, deadline: Option<i64>) {
        let at = match self.locate_and_touch(key) {
            None => self.add(key, value),
            Some(at) => {
                let old = std::mem::replace(self.db_mut().value_mut(at), value);
                self.db_mut().resized(at, old.size());
                at
            }
        };
        self.db_mut().set_deadline(at, deadline);
        self.watched[self.selected].note_change(key);
    }

    fn add(&mut self, key: &[u8], value: Value) -> usize {
        self.uses += 1;
        self.databases[self.selected].add(key, value, self.uses)
    }

    /// A deadline that has come removes the key.
    pub fn set_deadline(&mut self, key: &[u8], deadline: Option<i64>) {
        if deadline.is_some_and(|deadline| deadline <= self.now) {
            self.remove(key);
        } else if let Some(at) = self.locate(key) {
            self.db_mut().set_deadline(at, deadline);
            self.watched[self.selected].note_change(key);
        }
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<Value> {
        self.locate(key).and_then(|at| self.remove_at(self.selected, at))
    }

    pub(super) fn remove_at(&mut self, database: usize, at: usize) -> Option<Value> {
        self.watched[database].note_change(self.databases[database].key(at));
        self.databases[database].remove(at)
    }

    pub fn flush(&mut self, database: usize) {
        let flushed = std::mem::replace(&mut self.databases[database], Database::new(self.maxmemory.policy));
        self.watched[database].note_changes(|key| flushed.position(key).is_some());
    }

    pub fn swap(&mut self, first: usize, second: usize) {
        if first == second {
            return;
        }
        self.databases.swap(first, second);
        let in_either = |key: &[u8]| [first, second].iter().any(|&db| self.databases[db].position(key).is_some());
        self.watched[first].note_changes(in_either);
        self.watched[second].note_changes(in_either);
    }

    /// Removes a bounded number of expired keys. Returns whether more may be due.
    pub fn expire_some(&mut self) -> bool {
        self.begin(0);
        let mut allowance = EXPIRED_PER_STEP;
        for database in 0..self.databases.len() {
            while allowance > 0
                && let Some((deadline, at)) = self.databases[database].next_deadline()
                && deadline < self.now
            {
                self.remove_at(database, at);
                self.stats.expired += 1;
                allowance -= 1;
            }
        }
        allowance == 0
    }
}
