//! Seeing a drained client's last replies out of the kernel.
//!
//! A closed socket goes on sending what it holds, but only until the client writes again: that is answered with a
//! reset, and the rest is thrown away. A slow reader that pipelines would lose replies to commands that ran.

use std::os::fd::RawFd;
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::time::timeout;

use crate::backend::Stream;

const GLANCE: Duration = Duration::from_millis(20);

/// Returns once the client's host has all that was written to `stream`, whose TCP socket is `descriptor`, or the client
/// can write no more.
pub async fn wait_for(stream: &mut Box<dyn Stream>, descriptor: RawFd) {
    let mut ignored = vec![0; 4096];
    while unacknowledged(descriptor) > 0 {
        if let Ok(Ok(0) | Err(_)) = timeout(GLANCE, stream.read(&mut ignored)).await {
            return;
        }
    }
}

/// In bytes. Zero where the system does not say.
fn unacknowledged(descriptor: RawFd) -> libc::c_int {
    let mut bytes: libc::c_int = 0;
    // SAFETY: this request writes one int through the pointer, or fails and writes nothing.
    unsafe { libc::ioctl(descriptor, libc::TIOCOUTQ, &raw mut bytes) };
    bytes
}
