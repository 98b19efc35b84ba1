//! The caller's two streams, and the frames that hold them in a record's body: a stream's number, a 32-bit
//! length, and that many bytes.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};

use nix::errno::Errno;

use super::{Termination, pipes, print_error};
use crate::store::record::damaged;

const FRAME_HEAD: usize = 5;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stream {
    Out = 1,
    Err = 2,
}

impl Stream {
    pub fn frame(self, bytes: &[u8]) -> Vec<u8> {
        [&[self as u8][..], &(bytes.len() as u32).to_le_bytes(), bytes].concat()
    }

    /// Unbuffered, and patient with a descriptor that the caller made non-blocking.
    pub fn write(self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Out => write_all(io::stdout().as_fd(), bytes),
            Self::Err => write_all(io::stderr().as_fd(), bytes),
        }
    }
}

#[expect(clippy::indexing_slicing, reason = "a write takes no more than it was given")]
fn write_all(fd: BorrowedFd<'_>, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match nix::unistd::write(fd, bytes) {
            Ok(written) => bytes = &bytes[written..],
            Err(Errno::EINTR) => {}
            Err(Errno::EAGAIN) => pipes::wait_until_writable(fd),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// Ends as a command does whose output has nowhere to go.
pub fn report_write_error(error: &io::Error) -> Termination {
    if error.kind() == ErrorKind::BrokenPipe {
        return Termination::Signal(signal_hook::consts::SIGPIPE);
    }
    print_error(format_args!("cannot pass on the output: {error}"));
    Termination::Status(1)
}

/// Writes a body to the streams that it came from. Frames may straddle blocks.
pub fn play(blocks: impl Iterator<Item = io::Result<Vec<u8>>>) -> io::Result<()> {
    let mut pending = Vec::new();
    for block in blocks {
        pending.extend(block?);
        let mut rest = &pending[..];
        while let Some((&[stream, a, b, c, d], after)) = rest.split_first_chunk::<FRAME_HEAD>()
            && let Some((bytes, after)) = after.split_at_checked(u32::from_le_bytes([a, b, c, d]) as usize)
        {
            let known = [Stream::Out, Stream::Err].into_iter().find(|known| *known as u8 == stream);
            known.ok_or_else(damaged)?.write(bytes)?;
            rest = after;
        }
        pending = rest.to_vec();
    }
    if pending.is_empty() { Ok(()) } else { Err(damaged()) }
}
