//! Waiting on descriptors, and looking into them.

use std::os::fd::BorrowedFd;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

pub const CHUNK_SIZE: usize = 64 * 1024;

fn wait(fds: &[BorrowedFd<'_>], events: PollFlags, limit: Option<Duration>) -> Vec<bool> {
    let timeout = limit.map_or(PollTimeout::NONE, |limit| limit.try_into().unwrap_or(PollTimeout::MAX));
    let mut polled: Vec<_> = fds.iter().map(|fd| PollFd::new(*fd, events)).collect();
    while poll(&mut polled, timeout) == Err(Errno::EINTR) {}
    polled.iter().map(|fd| fd.any().unwrap_or(true)).collect()
}

/// Which of them can be read without blocking, once one can or the time is up.
pub fn readable(fds: &[BorrowedFd<'_>], limit: Option<Duration>) -> Vec<bool> {
    wait(fds, PollFlags::POLLIN, limit)
}

pub fn wait_until_writable(fd: BorrowedFd<'_>) {
    wait(&[fd], PollFlags::POLLOUT, None);
}

/// Blocks, also on a descriptor that the caller made non-blocking.
#[expect(clippy::indexing_slicing, reason = "a read gives no more than its buffer holds")]
pub fn read<'a>(fd: BorrowedFd<'_>, buffer: &'a mut [u8]) -> std::io::Result<&'a [u8]> {
    loop {
        match rustix::io::read(fd, &mut *buffer) {
            Ok(length) => return Ok(&buffer[..length]),
            Err(rustix::io::Errno::INTR | rustix::io::Errno::AGAIN) => drop(readable(&[fd], None)),
            Err(error) => return Err(error.into()),
        }
    }
}

/// All that a pipe will ever hold, if its writers leave in time. The pipe keeps it, for a `while read` loop.
#[cfg(target_os = "linux")]
pub fn peek_whole(pipe: BorrowedFd<'_>, limit: Duration) -> Option<Vec<u8>> {
    use std::io::Read;

    use nix::fcntl::{SpliceFFlags, tee};

    let held = || rustix::io::ioctl_fionread(pipe).ok().map(|length| length as usize);
    // The writer of a full pipe cannot finish.
    let limit = if held()? >= CHUNK_SIZE { Duration::ZERO } else { limit };
    if wait(&[pipe], PollFlags::empty(), Some(limit)) != [true] {
        return None;
    }
    let (mut copy, writer) = std::io::pipe().ok()?;
    let mut bytes = vec![0; held()?];
    let copied = tee(pipe, writer, bytes.len(), SpliceFFlags::SPLICE_F_NONBLOCK).ok()?;
    (copied == bytes.len() && copy.read_exact(&mut bytes).is_ok()).then_some(bytes)
}

#[cfg(not(target_os = "linux"))]
pub fn peek_whole(_: BorrowedFd<'_>, _: Duration) -> Option<Vec<u8>> {
    None
}
