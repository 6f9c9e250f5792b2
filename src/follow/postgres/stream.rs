//! The logical replication stream: changes in one direction, and positions in the other.

use bytes::{BufMut, Bytes};
use pg_walstream::{
    KeepaliveMessage, LogicalReplicationMessage, LogicalReplicationParser, Oid, format_lsn, parse_keepalive_message,
};
use postgres_protocol::escape::escape_identifier;
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend::CopyData;

use super::Lsn;
use super::connection::{Connection, Incoming};
use crate::follow::error::{Error, Result};

/// In this version a transaction is sent whole, once it has committed.
const PROTOCOL: u32 = 1;
/// A letter, two positions and a time.
const DATA_HEADER_SIZE: usize = 25;

pub struct ChangeStream {
    connection: Connection,
    parser: LogicalReplicationParser,
}

#[expect(clippy::large_enum_variant, reason = "nearly every event is a change, and none is kept")]
pub enum Event {
    Change(LogicalReplicationMessage),
    /// A row of this table was too large to read.
    HugeRow(Oid),
    Keepalive(KeepaliveMessage),
}

impl ChangeStream {
    pub async fn start(mut connection: Connection, slot: &str, publication: &str, from: Lsn) -> Result<Self> {
        // Replication commands do not know the E'' that `escape_literal` may write.
        let (slot, publication) = (escape_identifier(slot), escape_identifier(publication).replace('\'', "''"));
        let options = format!("proto_version '{PROTOCOL}', publication_names '{publication}'");
        connection.query(&format!("START_REPLICATION SLOT {slot} LOGICAL {} ({options})", format_lsn(from))).await?;
        Ok(Self { connection, parser: LogicalReplicationParser::with_protocol_version(PROTOCOL) })
    }

    /// See `Connection::read`.
    pub async fn read(&mut self) -> Result<bool> {
        self.connection.read().await
    }

    /// The next event that has been read.
    pub fn take(&mut self) -> Result<Option<Event>> {
        let data = match self.connection.take()? {
            None => return Ok(None),
            Some(Incoming::Message(Message::CopyData(data))) => data.into_bytes(),
            Some(Incoming::Message(Message::ErrorResponse(body))) => return Err(body.into()),
            Some(Incoming::TooLong(start)) => return Ok(Some(Event::HugeRow(table_of_row(&start)?))),
            Some(_) => return Err(Error::new("Postgres ended the stream")),
        };
        Ok(Some(match data.first() {
            Some(b'k') => Event::Keepalive(parse_keepalive_message(&data)?),
            Some(b'w') if data.len() > DATA_HEADER_SIZE => {
                Event::Change(self.parser.parse_wal_message_bytes(data.slice(DATA_HEADER_SIZE..))?.message)
            }
            _ => return Err(Error::unexpected()),
        }))
    }

    /// Lets Postgres forget what is before `position`. A `report` must follow.
    pub async fn confirm(&mut self, position: Lsn) -> Result<()> {
        self.send_status(position, position, false).await
    }

    /// Says how far the stream has been read, and that nothing is flushed. Postgres never picks such a reader as the
    /// synchronous replica that commits wait for, and a shutdown does not wait for it to confirm.
    pub async fn report(&mut self, received: Lsn, wants_keepalive: bool) -> Result<()> {
        self.send_status(received, 0, wants_keepalive).await
    }

    async fn send_status(&mut self, written: Lsn, flushed: Lsn, wants_keepalive: bool) -> Result<()> {
        let (applied, clock) = (0, 0);
        let mut status = vec![b'r'];
        [written, flushed, applied, clock].into_iter().for_each(|field| status.put_u64(field));
        status.put_u8(wants_keepalive.into());
        self.connection.send(|out| CopyData::new(&status[..]).map(|data| data.write(out))).await
    }
}

fn table_of_row(start: &Bytes) -> Result<Oid> {
    match start.get(DATA_HEADER_SIZE..) {
        Some(&[b'I' | b'U' | b'D', a, b, c, d, ..]) => Ok(Oid::from_be_bytes([a, b, c, d])),
        _ => Err(Error::unexpected()),
    }
}
