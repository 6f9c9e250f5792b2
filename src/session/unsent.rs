//! Seeing a client's last replies out of the kernel.
//!
//! A closed socket goes on sending what it holds, but only until the client writes again: that is answered with a
//! reset, and the rest is thrown away. A slow reader that pipelines would lose replies to commands that ran.

use std::any::Any;
use std::io;
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;

use crate::backend::Stream;

/// A round trip within a region, with room to spare.
const LONGEST_WAIT_FOR_RESET: Duration = Duration::from_millis(100);

/// Returns once all that was written to `stream` has been sent, or the client can write no more.
pub async fn wait_for(stream: &mut dyn Stream) -> io::Result<()> {
    let Some(socket) = tcp_socket(stream).map(SockRef::from) else { return Ok(()) };
    // The socket now counts as writable only when nothing in it is unsent.
    #[cfg(target_os = "linux")]
    socket.set_tcp_notsent_lowat(1)?;
    // The runtime remembers the original as writable, but asks afresh about a copy.
    let copy = TcpStream::from_std(socket.try_clone()?.into())?;
    let mut ignored = tokio::io::sink();
    tokio::select! {
        sent = copy.writable() => sent,
        left = tokio::io::copy(stream, &mut ignored) => left.map(drop),
    }
}

/// Hangs up, and tells whether the client had closed its end before the last reply came.
pub async fn is_reset(stream: &mut dyn Stream) -> bool {
    let resetting = async {
        if stream.shutdown().await.is_err() {
            return true;
        }
        let Some(socket) = tcp_socket(stream) else { return false };
        socket.ready(Interest::ERROR).await.is_ok_and(|ready| ready.is_error())
    };
    tokio::time::timeout(LONGEST_WAIT_FOR_RESET, resetting).await.unwrap_or(false)
}

/// None for a Unix socket, which writes straight into its peer's buffer.
fn tcp_socket(stream: &dyn Any) -> Option<&TcpStream> {
    stream.downcast_ref().or_else(|| Some(stream.downcast_ref::<TlsStream<TcpStream>>()?.get_ref().0))
}
