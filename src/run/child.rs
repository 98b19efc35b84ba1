//! Runs the command, and hands on its output as it comes.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use rustix::process::Pid;

use super::input::{Input, Relayed};
use super::output::Stream;
use super::pipes::CHUNK;
use super::signals::Watch;
use super::{Call, complain, pipes, signals};

/// How long after the command's end its own children may take to finish its output.
const LINGER: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub enum Ending {
    Status(u8),
    Signal(i32),
}

impl Ending {
    /// Ends this process with the signal, or gives the status to exit with.
    pub fn adopt(self) -> u8 {
        match self {
            Self::Status(status) => status,
            Self::Signal(signal) => {
                signals::die_of(signal);
                128 + signal as u8
            }
        }
    }
}

impl From<ExitStatus> for Ending {
    fn from(status: ExitStatus) -> Self {
        status.signal().map_or_else(|| Self::Status(status.code().unwrap_or(1) as u8), Self::Signal)
    }
}

pub struct Finished {
    pub ending: Ending,
    /// Whether a signal reached us. The command may have answered it with status 0 and half of its output.
    pub interrupted: bool,
    /// Why some output could not be handed on.
    pub refused: Option<io::Error>,
    pub relayed: Option<Relayed>,
    /// The streams that something the command left in the background still holds.
    pub lingering: Vec<(Stream, OwnedFd)>,
}

impl Finished {
    /// The status, if the output is all there. A daemon that keeps standard error alone is no reason to doubt that.
    pub fn whole(&self) -> Option<u8> {
        let is_cut =
            self.refused.is_some() || self.lingering.iter().any(|(stream, _)| *stream == Stream::Out);
        match self.ending {
            Ending::Status(status) if !is_cut && !self.interrupted => Some(status),
            _ => None,
        }
    }

    /// The command's write to us succeeded where its write to the caller would not have.
    pub fn as_seen(&self) -> Ending {
        match (&self.refused, self.ending) {
            (Some(error), Ending::Status(0) | Ending::Signal(signal_hook::consts::SIGPIPE)) => {
                super::output::undelivered(error)
            }
            _ => self.ending,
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

fn command(call: &Call) -> Command {
    let mut words = call.words.iter();
    let mut command = Command::new(words.next().cloned().unwrap_or_default());
    command.args(words).env(super::call::RUNNING, call.running_with_this());
    command
}

/// Reports as a shell does.
pub fn unstarted(call: &Call, error: &io::Error) -> Ending {
    let name = command(call).get_program().to_string_lossy().escape_debug().to_string();
    if error.kind() == ErrorKind::NotFound {
        complain(format_args!("{name}: command not found"));
        return Ending::Status(127);
    }
    let lacks_shebang = error.raw_os_error() == Some(rustix::io::Errno::NOEXEC.raw_os_error());
    let hint = if lacks_shebang { "; no shell is used, so a script needs a #! line" } else { "" };
    complain(format_args!("{name}: {error}{hint}"));
    Ending::Status(126)
}

/// Without the cache: the command takes this process's place, unless input must be given back to it.
pub fn run_plainly(call: &Call, mut input: Input) -> Ending {
    if !input.is_fed() {
        return unstarted(call, &command(call).exec());
    }
    match run(call, &mut input, Stream::write) {
        Ok(mut finished) => {
            finished.release_streams(true);
            finished.as_seen()
        }
        Err(error) => unstarted(call, &error),
    }
}

/// A stream that `sink` refuses is closed, so that the command meets a closed pipe.
pub fn run(
    call: &Call,
    input: &mut Input,
    mut sink: impl FnMut(Stream, &[u8]) -> io::Result<()>,
) -> io::Result<Finished> {
    let (watch, (end, announce_end)) = (Watch::default(), io::pipe()?);
    let caught = watch.before_start();
    let stdin = if input.is_fed() { Stdio::piped() } else { Stdio::inherit() };
    let spawned = command(call).stdin(stdin).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child = spawned.inspect_err(|_| watch.command_ended.store(true, SeqCst))?;
    watch.pass_on(caught, Pid::from_child(&child));
    // Out of the child's hands, since `wait` would close it.
    let mut stdin = child.stdin.take();
    let progress = input.feed(&mut stdin);
    let streams = [child.stdout.take().map(OwnedFd::from), child.stderr.take().map(OwnedFd::from)];
    let mut open: Vec<_> =
        [Stream::Out, Stream::Err].into_iter().zip(streams.into_iter().flatten()).collect();
    let ended = watch.command_ended.clone();
    let waiter = std::thread::spawn(move || {
        let status = child.wait();
        ended.store(true, SeqCst);
        drop(announce_end);
        status
    });

    let (mut buffer, mut refused, mut deadline) = (vec![0; CHUNK], None, None::<Instant>);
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
            ready.next() != Some(true) || hand_on().map_err(|error| refused = Some(error)).unwrap_or(false)
        });
        if ready.next() == Some(true) {
            deadline = Some(Instant::now() + LINGER);
        }
    }
    let status = waiter.join().map_err(|_| io::Error::other("lost track of it"))??;
    Ok(Finished {
        ending: status.into(),
        interrupted: watch.interrupted.load(SeqCst),
        refused,
        relayed: progress.map(|progress| *progress.lock()),
        lingering: open,
    })
}
