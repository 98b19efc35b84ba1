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
        match nix::unistd::read(fd, &mut *buffer) {
            Ok(length) => return Ok(&buffer[..length]),
            Err(Errno::EINTR | Errno::EAGAIN) => drop(readable(&[fd], None)),
            Err(error) => return Err(error.into()),
        }
    }
}

/// All that a pipe will ever hold, if its writers leave in time. The pipe keeps it, for a `while read` loop.
#[cfg(target_os = "linux")]
pub fn peek_whole(pipe: BorrowedFd<'_>, limit: Duration) -> Option<Vec<u8>> {
    use std::io::Read;

    // The writer of a full pipe cannot finish.
    let (_, length) = duplicate(pipe).ok()?;
    let limit = if length >= CHUNK_SIZE { Duration::ZERO } else { limit };
    if wait(&[pipe], PollFlags::empty(), Some(limit)) != [true] {
        return None;
    }
    let (mut copy, length) = duplicate(pipe).ok()?;
    let mut bytes = vec![0; length];
    copy.read_exact(&mut bytes).ok()?;
    Some(bytes)
}

/// Copies all that a pipe holds into a new pipe, without consuming it. Returns the new pipe and the number of bytes.
#[cfg(target_os = "linux")]
fn duplicate(pipe: BorrowedFd<'_>) -> std::io::Result<(std::io::PipeReader, usize)> {
    use nix::fcntl::{FcntlArg, SpliceFFlags, fcntl, tee};

    let (copy, writer) = std::io::pipe()?;
    // `tee` stops when the new pipe is full, so that one must be as large as the original.
    let capacity = fcntl(pipe, FcntlArg::F_GETPIPE_SZ)?;
    fcntl(&writer, FcntlArg::F_SETPIPE_SZ(capacity))?;
    match tee(pipe, writer, i32::MAX as usize, SpliceFFlags::SPLICE_F_NONBLOCK) {
        Ok(length) => Ok((copy, length)),
        // The pipe is empty, and still has a writer.
        Err(Errno::EAGAIN) => Ok((copy, 0)),
        Err(error) => Err(error.into()),
    }
}

#[cfg(not(target_os = "linux"))]
pub fn peek_whole(_: BorrowedFd<'_>, _: Duration) -> Option<Vec<u8>> {
    None
}
