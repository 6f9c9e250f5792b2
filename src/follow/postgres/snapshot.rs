//! Which commits other sessions can see.

use super::{Connection, Xid};
use crate::follow::error::{Error, Result};

pub struct Snapshot {
    /// No transaction from this one on has ended.
    horizon: Xid,
    running: Vec<Xid>,
}

impl Snapshot {
    pub async fn take(connection: &mut Connection) -> Result<Self> {
        Self::parse(&connection.query("SELECT pg_current_snapshot()").await?.concat()).ok_or_else(Error::unexpected)
    }

    /// Reads `xmin:xmax:running,running`. Its numbers have 64 bits, of which the stream has the lower 32.
    pub fn parse(text: &str) -> Option<Self> {
        let numbers = text.split([':', ',']).skip(1).filter(|number| !number.is_empty());
        let mut xids = numbers.map(|number| number.parse::<u64>().ok().map(|number| number as Xid));
        Some(Self { horizon: xids.next()??, running: xids.collect::<Option<_>>()? })
    }

    pub fn has_ended(&self, xid: Xid) -> bool {
        xid.wrapping_sub(self.horizon).cast_signed() < 0 && !self.running.contains(&xid)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transactions_are_ordered_across_the_wraparound() {
        let snapshot = Snapshot::parse("4294967290:4294967301:4294967290,4294967299").unwrap();
        let ended = [u32::MAX - 6, u32::MAX - 5, u32::MAX, 3, 4, 5, 6].map(|xid| snapshot.has_ended(xid));
        assert_eq!(ended, [true, false, true, false, true, false, false]);
    }
}
