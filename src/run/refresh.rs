//! The refresh behind a stale answer: this program again, in a session of its own.
//!
//! It gets a copy of the input as standard input and the claim as standard output, so that the lock is never free in
//! between. On standard error it says that it has let go of the caller.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::fd::AsFd;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Signal, kill_current_process_group, setsid};

use super::claim::Claim;
use super::input::Input;
use super::recording::Recording;
use super::shelf::Shelf;
use super::{Call, child, input};
use crate::model::CacheKey;

/// The hidden flag, whose value is the key.
pub const FLAG: &str = "refresh-key";
/// A refresh that hangs would keep every later one from starting.
const LEAST_TIME_LIMIT: Duration = Duration::from_secs(300);

pub struct Started(Child);

impl Started {
    /// Until then, a terminal that closes on our exit would take the refresh with it.
    pub fn wait_until_detached(self) {
        drop(self.0.stderr.map(|mut pipe| pipe.read(&mut [0])));
    }
}

pub fn start(shelf: &Shelf, key: CacheKey, claim: Claim, input: &Input) -> io::Result<Started> {
    let mut arguments = std::env::args_os().skip(1);
    let child = Command::new(std::env::current_exe()?)
        .args(arguments.next())
        .arg(format!("--{FLAG}={}", blake3::Hash::from(key.0)))
        .args(arguments)
        .stdin(copy_of(input, shelf)?)
        .stdout(claim.file.try_clone()?)
        .stderr(Stdio::piped())
        .spawn()?;
    claim.hand_over();
    Ok(Started(child))
}

fn copy_of(input: &Input, shelf: &Shelf) -> io::Result<Stdio> {
    let mut copy = match input {
        Input::File { .. } | Input::Piped { .. } => shelf.scratch()?,
        _ => return Ok(Stdio::null()),
    };
    match input {
        Input::File { file, start, digest } if input::digest_file(file, *start, &copy)? != *digest => {
            return Err(io::Error::other("the input has changed"));
        }
        Input::Piped { bytes, .. } => copy.write_all(bytes)?,
        _ => {}
    }
    copy.rewind()?;
    Ok(copy.into())
}

/// The detached process's whole work.
pub fn refresh(call: &Call, key: &str) -> io::Result<()> {
    let key = CacheKey(blake3::Hash::from_hex(key).map_err(io::Error::other)?.into());
    close_inherited_descriptors();
    setsid()?;
    drop(io::stderr().write_all(b"\n"));

    let shelf = Shelf::open(call)?;
    let claim = shelf.adopt(key, File::from(io::stdout().as_fd().try_clone_to_owned()?));
    let usual = shelf.find(key).map(|stored| stored.entry.cost()).unwrap_or_default();
    std::thread::spawn(move || {
        std::thread::sleep(LEAST_TIME_LIMIT.max(usual * 10));
        kill_current_process_group(Signal::KILL)
    });
    let mut input = if key == input::key(&shelf, None) { Input::Silence } else { Input::Nothing };
    let mut recording = Recording::new(call, &claim);
    let mut finished = child::run(call, &mut input, |stream, bytes| recording.add(stream, bytes))?;
    let status = finished.whole().filter(|status| call.statuses.contains(*status));
    finished.release_streams(false);
    // A failure is not passed to those who wait: it may come of having no terminal.
    if let Some(status) = status {
        recording.seal(key, status)?;
        shelf.publish(&claim, key);
    }
    Ok(())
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
