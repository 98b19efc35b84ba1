//! Standard input, as a part of the key.
//!
//! A pipe that says nothing may have a slow writer, or one that will never write (ssh, CI, a parent's `spawn`).
//! Only the command can tell them apart, so after a wait it is run with the pipe relayed. If it ends with the pipe
//! still silent, it needs no input, and its result is stored under a key that only silent pipes get.

use std::fs::File;
use std::io::{self, IsTerminal, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::process::ChildStdin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use blake3::{Hash, Hasher};
use parking_lot::Mutex;

use super::cache_dir::CacheDir;
use super::pipes;
use super::pipes::CHUNK_SIZE;
use crate::model::CacheKey;

/// The wait for a pipe's next bytes.
const PIPE_TIMEOUT: Duration = Duration::from_millis(250);
/// The wait for its first, where the command is known to do without.
const POLL_TIMEOUT: Duration = Duration::from_millis(10);
/// Piped input stays in memory, since it may be a secret, and `yes` never ends.
const MAX_PIPED: usize = 64 << 20;

pub enum StdinSource {
    /// A terminal, or `/dev/null`.
    Nothing,
    /// Left where it was, for the command to inherit.
    File { file: File, start: u64, digest: Hash },
    /// A pipe's whole content. The pipe still has it unless it was `taken`.
    Piped { bytes: Vec<u8>, taken: bool },
    /// A pipe that has not ended, with what was taken from it.
    Open { bytes: Vec<u8>, since: Instant },
    /// A pipe of our own that stays open and silent, for a refresh.
    SilentPipe,
    /// A device, or whatever else no key can cover.
    Unknown,
}

/// How far a relayed pipe has got.
#[derive(Clone, Copy)]
pub enum Relayed {
    Nothing,
    Part,
    Whole { digest: Hash, after: Duration },
}

pub fn key(cache_dir: &CacheDir, digest: Option<Hash>) -> CacheKey {
    let digest = digest.as_ref().map_or(&[][..], |digest| digest.as_bytes());
    CacheKey(blake3::keyed_hash(&cache_dir.command.0, digest).into())
}

/// Leaves the file's position alone.
#[expect(clippy::indexing_slicing, reason = "a read gives no more than its buffer holds")]
pub fn digest_file(file: &File, mut offset: u64, mut copy: impl Write) -> io::Result<Hash> {
    let mut hasher = Hasher::new();
    let mut buffer = vec![0; CHUNK_SIZE];
    loop {
        let length = file.read_at(&mut buffer, offset)?;
        if length == 0 {
            return Ok(hasher.finalize());
        }
        hasher.update(&buffer[..length]);
        copy.write_all(&buffer[..length])?;
        offset += length as u64;
    }
}

impl StdinSource {
    pub fn read(cache_dir: &CacheDir) -> Self {
        let classify = || {
            let mut file = File::from(io::stdin().as_fd().try_clone_to_owned()?);
            let metadata = file.metadata()?;
            let kind = metadata.file_type();
            let is_null = || std::fs::metadata("/dev/null").is_ok_and(|null| null.rdev() == metadata.rdev());
            io::Result::Ok(if kind.is_file() {
                let start = file.stream_position()?;
                Self::File { digest: digest_file(&file, start, io::sink())?, file, start }
            } else if kind.is_fifo() || kind.is_socket() {
                Self::read_pipe(cache_dir, &file, kind.is_fifo())
            } else if file.is_terminal() || (kind.is_char_device() && is_null()) {
                Self::Nothing
            } else {
                Self::Unknown
            })
        };
        classify().unwrap_or(Self::Unknown)
    }

    fn read_pipe(cache_dir: &CacheDir, pipe: &File, is_fifo: bool) -> Self {
        let pipe = pipe.as_fd();
        let since = Instant::now();
        let mut bytes = Vec::new();
        let timeout = PIPE_TIMEOUT + cache_dir.input_delay().unwrap_or_default().saturating_mul(2);
        let is_readable_within = |limit| pipes::readable(&[pipe], Some(limit)) == [true];
        if !is_readable_within(if cache_dir.has(key(cache_dir, None)) { POLL_TIMEOUT } else { timeout }) {
            return Self::Open { bytes, since };
        }
        if is_fifo && let Some(bytes) = pipes::peek_whole(pipe, PIPE_TIMEOUT / 5) {
            return Self::Piped { bytes, taken: false };
        }
        // A trickle such as `tail -f` must reach the command too, so one timeout covers all the pauses.
        let mut buffer = vec![0; CHUNK_SIZE];
        let deadline = Instant::now() + timeout;
        while bytes.len() <= MAX_PIPED
            && is_readable_within(deadline.saturating_duration_since(Instant::now()))
        {
            match pipes::read(pipe, &mut buffer) {
                Ok([]) => return Self::Piped { bytes, taken: true },
                Ok(more) => bytes.extend_from_slice(more),
                Err(_) => break,
            }
        }
        Self::Open { bytes, since }
    }

    /// `None` if the input is not known in full.
    pub fn key(&self, cache_dir: &CacheDir) -> Option<CacheKey> {
        let digest = match self {
            Self::Nothing => Some(blake3::hash(&[])),
            Self::File { digest, .. } => Some(*digest),
            Self::Piped { bytes, .. } => Some(blake3::hash(bytes)),
            Self::Open { bytes, .. } if bytes.is_empty() => None,
            Self::SilentPipe => None,
            Self::Open { .. } | Self::Unknown => return None,
        };
        Some(key(cache_dir, digest))
    }

    /// False as soon as a pipe that was silent speaks.
    pub fn wait_briefly(&self) -> bool {
        if matches!(self, Self::Open { .. }) {
            return pipes::readable(&[io::stdin().as_fd()], Some(POLL_TIMEOUT)) == [false];
        }
        std::thread::sleep(POLL_TIMEOUT);
        true
    }

    /// False for a file that was rewritten after it entered the key.
    pub fn is_unchanged(&self) -> bool {
        let Self::File { file, start, digest } = self else { return true };
        digest_file(file, *start, io::sink()).is_ok_and(|now| now == *digest)
    }

    /// Whether the command needs a pipe from us, in place of the caller's input.
    pub fn needs_pipe(&self) -> bool {
        matches!(self, Self::Piped { taken: true, .. } | Self::Open { .. } | Self::SilentPipe)
    }

    /// Gives the command what was taken from the pipe, and what is yet to come, whose progress is returned.
    pub fn feed(&mut self, command: &mut Option<ChildStdin>) -> Option<Arc<Mutex<Relayed>>> {
        match self {
            Self::Piped { bytes, taken: true } => {
                let bytes = std::mem::take(bytes);
                let mut command = command.take()?;
                std::thread::spawn(move || command.write_all(&bytes));
                None
            }
            Self::Open { bytes, since } => {
                let bytes = std::mem::take(bytes);
                let since = *since;
                let command = command.take()?;
                let progress =
                    Arc::new(Mutex::new(if bytes.is_empty() { Relayed::Nothing } else { Relayed::Part }));
                let shared = Arc::clone(&progress);
                std::thread::spawn(move || relay(bytes, since, command, &shared));
                Some(progress)
            }
            _ => None,
        }
    }
}

fn relay(
    taken: Vec<u8>,
    since: Instant,
    mut command: ChildStdin,
    progress: &Mutex<Relayed>,
) -> io::Result<()> {
    let mut hasher = Hasher::new();
    let mut buffer = vec![0; CHUNK_SIZE];
    let stdin = io::stdin();
    hasher.update(&taken);
    command.write_all(&taken)?;
    drop(taken);
    loop {
        let read = pipes::read(stdin.as_fd(), &mut buffer);
        // Before the command can learn of it.
        *progress.lock() = match read {
            Ok([]) if hasher.count() <= MAX_PIPED as u64 => {
                Relayed::Whole { digest: hasher.finalize(), after: since.elapsed() }
            }
            _ => Relayed::Part,
        };
        let bytes = read?;
        if bytes.is_empty() {
            return Ok(());
        }
        hasher.update(bytes);
        command.write_all(bytes)?;
    }
}
