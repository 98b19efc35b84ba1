//! Runs the command, and hands on its output as it comes.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use super::input::{Relayed, StdinSource};
use super::output::Stream;
use super::pipes::CHUNK_SIZE;
use super::signals::SignalForwarder;
use super::{Invocation, pipes, print_error, signals};

/// How long after the command's end its own children may take to finish its output.
const LINGER_TIMEOUT: Duration = Duration::from_millis(100);

/// How a command ended.
#[derive(Clone, Copy, Debug)]
pub enum Termination {
    Status(u8),
    Signal(i32),
}

impl Termination {
    /// Ends this process with the signal, or gives the status to exit with.
    pub fn into_exit_status(self) -> u8 {
        match self {
            Self::Status(status) => status,
            Self::Signal(signal) => {
                signals::exit_with_signal(signal);
                128 + signal as u8
            }
        }
    }
}

impl From<ExitStatus> for Termination {
    fn from(status: ExitStatus) -> Self {
        status.signal().map_or_else(|| Self::Status(status.code().unwrap_or(1) as u8), Self::Signal)
    }
}

pub struct ChildOutcome {
    pub termination: Termination,
    /// Whether a signal reached us. The command may have answered it with status 0 and half of its output.
    pub interrupted: bool,
    /// Why some output could not be handed on.
    pub write_error: Option<io::Error>,
    pub relayed: Option<Relayed>,
    /// The streams that something the command left in the background still holds.
    pub lingering: Vec<(Stream, OwnedFd)>,
}

impl ChildOutcome {
    /// The status, if the output is all there. A daemon that keeps standard error alone is no reason to doubt that.
    pub fn status_if_complete(&self) -> Option<u8> {
        let is_truncated =
            self.write_error.is_some() || self.lingering.iter().any(|(stream, _)| *stream == Stream::Out);
        match self.termination {
            Termination::Status(status) if !is_truncated && !self.interrupted => Some(status),
            _ => None,
        }
    }

    /// The command's write to us succeeded where its write to the caller would not have.
    pub fn termination_for_caller(&self) -> Termination {
        match (&self.write_error, self.termination) {
            (Some(error), Termination::Status(0) | Termination::Signal(signal_hook::consts::SIGPIPE)) => {
                super::output::report_write_error(error)
            }
            _ => self.termination,
        }
    }

    /// Leaves a `cat` on each lingering stream, so that the background process can go on writing.
    pub fn release_streams(&mut self, is_shown: bool) {
        for (stream, pipe) in self.lingering.drain(..) {
            let onward = match stream {
                _ if !is_shown => Stdio::null(),
                Stream::Out => io::stdout().into(),
                Stream::Err => io::stderr().into(),
            };
            drop(Command::new("/bin/cat").stdin(pipe).stdout(onward).stderr(Stdio::null()).spawn());
        }
    }
}

fn command(invocation: &Invocation) -> Command {
    let mut command = Command::new(invocation.program());
    command
        .args(invocation.argv.iter().skip(1))
        .env(super::invocation::RUNNING, invocation.running_with_this());
    command
}

/// Reports as a shell does.
pub fn report_spawn_error(program: &OsStr, error: &io::Error) -> Termination {
    let name = program.to_string_lossy().escape_debug().to_string();
    if error.kind() == ErrorKind::NotFound {
        print_error(format_args!("{name}: command not found"));
        return Termination::Status(127);
    }
    let lacks_shebang = error.raw_os_error() == Some(nix::libc::ENOEXEC);
    let hint = if lacks_shebang { "; no shell is used, so a script needs a #! line" } else { "" };
    print_error(format_args!("{name}: {error}{hint}"));
    Termination::Status(126)
}

/// Without the cache: the command takes this process's place, unless input must be given back to it.
pub fn run_without_cache(invocation: &Invocation, mut input: StdinSource) -> Termination {
    if !input.needs_pipe() {
        return report_spawn_error(invocation.program(), &command(invocation).exec());
    }
    match run(invocation, &mut input, Stream::write) {
        Ok(mut finished) => {
            finished.release_streams(true);
            finished.termination_for_caller()
        }
        Err(error) => report_spawn_error(invocation.program(), &error),
    }
}

/// A stream that `sink` refuses is closed, so that the command meets a closed pipe.
pub fn run(
    invocation: &Invocation,
    input: &mut StdinSource,
    mut sink: impl FnMut(Stream, &[u8]) -> io::Result<()>,
) -> io::Result<ChildOutcome> {
    let (forwarder, (end, announce_end)) = (SignalForwarder::default(), io::pipe()?);
    let stdin = if input.needs_pipe() { Stdio::piped() } else { Stdio::inherit() };
    let mut child =
        forwarder.spawn(command(invocation).stdin(stdin).stdout(Stdio::piped()).stderr(Stdio::piped()))?;
    // Out of the child's hands, since `wait` would close it.
    let mut stdin = child.stdin.take();
    let progress = input.feed(&mut stdin);
    let streams = [child.stdout.take().map(OwnedFd::from), child.stderr.take().map(OwnedFd::from)];
    let mut open: Vec<_> =
        [Stream::Out, Stream::Err].into_iter().zip(streams.into_iter().flatten()).collect();
    let waiters_forwarder = forwarder.clone();
    let waiter = std::thread::spawn(move || {
        let status = child.wait();
        waiters_forwarder.finish();
        drop(announce_end);
        status
    });

    let mut buffer = vec![0; CHUNK_SIZE];
    let mut write_error = None;
    let mut deadline: Option<Instant> = None;
    while !open.is_empty() {
        let fds = open.iter().map(|(_, pipe)| pipe.as_fd()).chain(deadline.is_none().then(|| end.as_fd()));
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let ready = pipes::readable(&fds.collect::<Vec<_>>(), left);
        if !ready.contains(&true) {
            break;
        }
        let mut ready = ready.into_iter();
        open.retain(|(stream, pipe)| {
            let mut hand_on = || match pipes::read(pipe.as_fd(), &mut buffer)? {
                [] => Ok(false),
                bytes => sink(*stream, bytes).map(|()| true),
            };
            ready.next() != Some(true)
                || hand_on().map_err(|error| write_error = Some(error)).unwrap_or(false)
        });
        if ready.next() == Some(true) {
            deadline = Some(Instant::now() + LINGER_TIMEOUT);
        }
    }
    let status = waiter.join().map_err(|_| io::Error::other("lost track of it"))??;
    Ok(ChildOutcome {
        termination: status.into(),
        interrupted: forwarder.was_interrupted(),
        write_error,
        relayed: progress.map(|progress| *progress.lock()),
        lingering: open,
    })
}
