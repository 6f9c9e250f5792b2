//! Messages to and from Postgres, and plain queries.

use std::io;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use fallible_iterator::FallibleIterator;
use futures_util::FutureExt;
use postgres_protocol::message::backend::{ErrorResponseBody, Header, Message};
use postgres_protocol::message::frontend;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::backend::Stream;
use crate::follow::error::{Error, Result};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
const READ_SIZE: usize = 256 << 10;
/// A row can be a gigabyte. Of a longer message than this, only the start is kept.
const LONGEST_MESSAGE: usize = 32 << 20;
const START_KEPT: usize = 64;
const HEADER_SIZE: usize = 5;
/// `postgres-protocol` does not know this message.
const COPY_BOTH_RESPONSE: u8 = b'W';

pub struct Connection {
    stream: Box<dyn Stream>,
    input: BytesMut,
    /// What is still to come of a message that was too long.
    skipping: usize,
}

pub enum Incoming {
    Message(Message),
    StreamStarted,
    /// The start of the body.
    TooLong(Bytes),
}

impl Connection {
    pub fn new(stream: Box<dyn Stream>) -> Self {
        Self { stream, input: BytesMut::new(), skipping: 0 }
    }

    pub async fn send(&mut self, write: impl FnOnce(&mut BytesMut) -> io::Result<()>) -> Result<()> {
        let mut message = BytesMut::new();
        write(&mut message)?;
        in_time(async {
            self.stream.write_all(&message).await?;
            Ok(self.stream.flush().await?)
        })
        .await
    }

    /// Waits for input, and reads what has come. True if there may be more. Loses nothing when it is dropped.
    pub async fn read(&mut self) -> Result<bool> {
        self.input.reserve(READ_SIZE / 4);
        let mut total = self.stream.read_buf(&mut self.input).await?;
        if total == 0 {
            return Err(Error::new("Postgres closed the connection"));
        }
        // TLS gives one record at a time. A failure is left for the next read, so that last words are seen first.
        while total < READ_SIZE {
            let Some(Ok(count @ 1..)) = self.stream.read_buf(&mut self.input).now_or_never() else { break };
            total += count;
        }
        Ok(total >= READ_SIZE / 4)
    }

    /// The next message that has been read, but for notices.
    pub fn take(&mut self) -> Result<Option<Incoming>> {
        loop {
            let skipped = self.skipping.min(self.input.len());
            self.input.advance(skipped);
            self.skipping -= skipped;
            let Some(header) = Header::parse(&self.input)? else { return Ok(None) };
            let size = header.len() as usize + 1;
            if self.input.len() < if size > LONGEST_MESSAGE { START_KEPT } else { size } {
                return Ok(None);
            } else if size > LONGEST_MESSAGE {
                self.skipping = size;
                return Ok(Some(Incoming::TooLong(Bytes::copy_from_slice(&self.input[HEADER_SIZE..START_KEPT]))));
            } else if header.tag() == COPY_BOTH_RESPONSE {
                self.skipping = size;
                return Ok(Some(Incoming::StreamStarted));
            }
            match Message::parse(&mut self.input)? {
                Some(Message::NoticeResponse(_) | Message::ParameterStatus(_)) => {}
                message => return Ok(message.map(Incoming::Message)),
            }
        }
    }

    pub async fn receive(&mut self) -> Result<Incoming> {
        loop {
            match self.take()? {
                Some(incoming) => return Ok(incoming),
                None => self.read().await?,
            };
        }
    }

    /// The last row's values. A null is empty.
    pub async fn query(&mut self, sql: &str) -> Result<Vec<String>> {
        in_time(self.slow_query(sql)).await
    }

    /// For a query whose one value is JSON.
    pub async fn json<T: DeserializeOwned>(&mut self, sql: &str) -> Result<T> {
        serde_json::from_str(&self.query(sql).await?.concat()).map_err(Error::new)
    }

    /// Like `query`, with no time limit.
    pub async fn slow_query(&mut self, sql: &str) -> Result<Vec<String>> {
        self.send(|out| frontend::query(sql, out)).await?;
        self.finish().await
    }

    /// Reads until Postgres is ready for a query, or starts a stream.
    pub async fn finish(&mut self) -> Result<Vec<String>> {
        let mut outcome = Ok(Vec::new());
        loop {
            match self.receive().await {
                Ok(Incoming::StreamStarted | Incoming::Message(Message::ReadyForQuery(_))) => return outcome,
                Ok(Incoming::Message(Message::ErrorResponse(body))) => outcome = Err(body.into()),
                Ok(Incoming::Message(Message::DataRow(row))) => {
                    let text = |range: Option<_>| String::from_utf8_lossy(&row.buffer()[range.unwrap_or(0..0)]).into();
                    outcome = Ok(row.ranges().map(|range| Ok(text(range))).collect()?);
                }
                Ok(Incoming::Message(_)) => {}
                Ok(Incoming::TooLong(_)) => return Err(Error::unexpected()),
                Err(error) => return outcome.and(Err(error)),
            }
        }
    }
}

/// Says goodbye if that takes no wait, which keeps a complaint out of Postgres's log.
impl Drop for Connection {
    fn drop(&mut self) {
        let mut goodbye = BytesMut::new();
        frontend::terminate(&mut goodbye);
        self.stream.write_all(&goodbye).now_or_never();
    }
}

async fn in_time<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let outcome = tokio::time::timeout(ANSWER_TIMEOUT, work).await;
    outcome.map_err(|_| Error::new(format_args!("Postgres has not answered for {ANSWER_TIMEOUT:?}")))?
}

impl From<ErrorResponseBody> for Error {
    fn from(body: ErrorResponseBody) -> Self {
        let field = |kind| {
            let found = body.fields().find(|field| Ok(field.type_() == kind)).ok().flatten();
            found.map(|field| String::from_utf8_lossy(field.value_bytes()).into_owned()).unwrap_or_default()
        };
        Self { code: field(b'C'), ..Self::new(field(b'M')) }
    }
}
