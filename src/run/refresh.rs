//! The refresh behind a stale answer: this program again, in a session of its own.
//!
//! It gets a copy of the input as standard input and the lock file as standard output, so that the lock is never free in
//! between. On standard error it reports that it has detached from the caller.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::AsFd;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::{getpgrp, setsid};

use super::cache_dir::CacheDir;
use super::input::StdinSource;
use super::lock::RunLock;
use super::record_writer::RecordWriter;
use super::{Invocation, Termination, child, input};
use crate::model::CacheKey;

/// The hidden flag, whose value is the key.
pub const FLAG: &str = "refresh-key";
/// A refresh that hangs would keep every later one from starting.
const MIN_REFRESH_TIMEOUT: Duration = Duration::from_secs(300);

pub struct RefreshProcess(Child);

impl RefreshProcess {
    /// Until then, a terminal that closes on our exit would take the refresh with it.
    pub fn wait_until_detached(self) {
        drop(self.0.stderr.map(|mut pipe| pipe.read(&mut [0])));
    }
}

pub fn start(
    cache_dir: &CacheDir,
    key: CacheKey,
    lock: RunLock,
    input: &StdinSource,
) -> io::Result<RefreshProcess> {
    let mut arguments = std::env::args_os().skip(1);
    let child = Command::new(std::env::current_exe()?)
        .args(arguments.next())
        .arg(format!("--{FLAG}={}", blake3::Hash::from(key.0)))
        .args(arguments)
        .stdin(copy_of(input, cache_dir)?)
        .stdout(lock.file.try_clone()?)
        .stderr(Stdio::piped())
        .spawn()?;
    lock.hand_over();
    Ok(RefreshProcess(child))
}

fn copy_of(input: &StdinSource, cache_dir: &CacheDir) -> io::Result<Stdio> {
    let mut copy = match input {
        StdinSource::File { .. } | StdinSource::Piped { .. } => cache_dir.temp_file()?,
        _ => return Ok(Stdio::null()),
    };
    match input {
        StdinSource::File { file, start, digest } if input::digest_file(file, *start, &copy)? != *digest => {
            return Err(io::Error::other("the input has changed"));
        }
        StdinSource::Piped { bytes, .. } => copy.write_all(bytes)?,
        _ => {}
    }
    copy.rewind()?;
    Ok(copy.into())
}

/// The detached process's whole work.
pub fn refresh(invocation: &Invocation, key: &str) -> io::Result<()> {
    let key = CacheKey(blake3::Hash::from_hex(key).map_err(io::Error::other)?.into());
    close_inherited_descriptors();
    setsid()?;
    drop(io::stderr().write_all(b"\n"));

    let cache_dir = CacheDir::open(invocation)?;
    let lock = cache_dir.adopt(key, File::from(io::stdout().as_fd().try_clone_to_owned()?));
    let usual = cache_dir.find(key).map(|stored| stored.entry.cost()).unwrap_or_default();
    let watched = cache_dir.clone();
    std::thread::spawn(move || {
        std::thread::sleep(MIN_REFRESH_TIMEOUT.max(usual * 10));
        watched.set_refresh_failure(key, "the command took too long, and was killed");
        killpg(getpgrp(), Signal::SIGKILL)
    });
    // A failure is not passed to those who wait: it may come of having no terminal.
    run_and_store(invocation, &cache_dir, &lock, key)
        .inspect_err(|error| cache_dir.set_refresh_failure(key, &error.to_string()))
}

fn run_and_store(
    invocation: &Invocation,
    cache_dir: &CacheDir,
    lock: &RunLock,
    key: CacheKey,
) -> io::Result<()> {
    let mut input =
        if key == input::key(cache_dir, None) { StdinSource::SilentPipe } else { StdinSource::Nothing };
    let mut writer = RecordWriter::new(invocation, lock);
    let mut finished = child::run(invocation, &mut input, |stream, bytes| writer.add(stream, bytes))?;
    let status = finished.status_if_complete();
    finished.release_streams(false);
    let cause = match (status, finished.write_error, finished.termination) {
        (Some(status), ..) if invocation.statuses.contains(status) => {
            writer.finish(key, status)?;
            cache_dir.publish(lock, key);
            return Ok(());
        }
        (Some(status), ..) => format!("the command exited with status {status}"),
        (None, Some(error), _) => error.to_string(),
        (None, None, Termination::Signal(signal)) => format!("the command was ended by signal {signal}"),
        (None, None, Termination::Status(_)) => "the command's output was incomplete".into(),
    };
    Err(io::Error::other(cause))
}

/// A caller may wait for the end of any pipe that it passed, such as `3>&1`. We have opened nothing yet.
fn close_inherited_descriptors() {
    let Ok(listing) = std::fs::read_dir("/dev/fd").or_else(|_| std::fs::read_dir("/proc/self/fd")) else {
        return;
    };
    let numbers: Vec<i32> = listing.filter_map(|fd| fd.ok()?.file_name().to_str()?.parse().ok()).collect();
    for number in numbers.into_iter().filter(|number| *number > 2) {
        let _ = nix::unistd::close(number);
    }
}
