//! A [`SignalForwarder`] passes signals on to a command while it runs. At any other time they end this process as usual.
//!
//! The command shares our process group, so that it keeps the terminal. A signal to the whole group, such as Ctrl-C,
//! therefore reaches it directly, and must not be passed on: a second Ctrl-C often means "skip the cleanup". A
//! [`GroupProbe`] tells those signals from the ones that were sent to this process alone.

use std::collections::HashSet;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getpgid, getpgrp};
use parking_lot::Mutex;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::flag;
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithOrigin;
use signal_hook::low_level::siginfo::Origin;

const FORWARDED: [i32; 6] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];

#[derive(Clone, Default)]
pub struct SignalForwarder {
    command_ended: Arc<AtomicBool>,
    interrupted: Arc<AtomicBool>,
    probe: Arc<Mutex<Option<GroupProbe>>>,
}

impl SignalForwarder {
    /// Starts the command, and forwards signals to it until `finish` is called.
    pub fn spawn(&self, command: &mut Command) -> io::Result<Child> {
        *self.probe.lock() = GroupProbe::start();
        // A command does not inherit the ignoring of a signal that we catch. Where we cannot know which are ignored,
        // the catching is left until it has started.
        let caught = ignored().and_then(|ignored| self.catch(ignored).ok());
        let child = command.spawn().inspect_err(|_| self.finish())?;
        if let Some(mut signals) = caught.or_else(|| self.catch(0).ok()) {
            let forwarder = self.clone();
            let pid = Pid::from_raw(child.id().cast_signed());
            std::thread::spawn(move || {
                let mut sent_to_group = HashSet::new();
                for origin in &mut signals {
                    forwarder.forward(&origin, pid, &mut sent_to_group);
                }
            });
        }
        Ok(child)
    }

    /// Call this once the command has ended.
    pub fn finish(&self) {
        self.command_ended.store(true, SeqCst);
        *self.probe.lock() = None;
    }

    /// Whether a signal reached us while the command ran.
    pub fn was_interrupted(&self) -> bool {
        self.interrupted.load(SeqCst)
    }

    fn catch(&self, ignored: u64) -> io::Result<SignalsInfo<WithOrigin>> {
        let signals = FORWARDED.into_iter().filter(|signal| ignored >> (signal - 1) & 1 == 0);
        // Until all is in place, a signal ends this process as usual.
        self.command_ended.store(true, SeqCst);
        for signal in signals.clone() {
            flag::register_conditional_default(signal, Arc::clone(&self.command_ended))?;
            flag::register(signal, Arc::clone(&self.interrupted))?;
        }
        // Actions run in this order. Passed on any sooner, a signal could end the command and then us as well.
        let caught = SignalsInfo::new(signals)?;
        self.command_ended.store(false, SeqCst);
        Ok(caught)
    }

    /// Passes a signal on, unless the command has received it directly.
    ///
    /// `sent_to_group` holds the signals that killed a probe and are still to be handled. Two signals that are sent
    /// together may be handled in either order, so the one that killed the probe need not be this one.
    fn forward(&self, origin: &Origin, command: Pid, sent_to_group: &mut HashSet<i32>) {
        let mut probe = self.probe.lock();
        if self.command_ended.load(SeqCst) {
            return;
        }
        let used = std::mem::replace(&mut *probe, GroupProbe::start());
        if let Some(signal) = used.and_then(GroupProbe::ending_signal) {
            sent_to_group.insert(signal);
        }
        let killed_a_probe = sent_to_group.remove(&origin.signal);
        // Linux also marks what the terminal sends, which covers a system with no shell to run the probe.
        let is_typed = origin.process.is_none() && matches!(origin.signal, SIGINT | SIGQUIT);
        let went_to_group = killed_a_probe || is_typed;
        let has_arrived = went_to_group && getpgid(Some(command)) == Ok(getpgrp());
        if !has_arrived && let Ok(signal) = Signal::try_from(origin.signal) {
            let _ = kill(command, signal);
        }
    }
}

/// An idle process in our process group, which any signal to the whole group ends.
///
/// A signal itself does not say whether it went to a group, and on macOS not even whether a terminal sent it.
struct GroupProbe(Child);

impl GroupProbe {
    /// It waits for the end of its input, so it never outlives this process.
    fn start() -> Option<Self> {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", "ulimit -c 0; exec cat"]).env_clear();
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        command.spawn().ok().map(Self)
    }

    /// Closes its input, and returns the signal that had killed it before that, if one had.
    fn ending_signal(mut self) -> Option<i32> {
        self.0.wait().ok()?.signal()
    }
}

impl Drop for GroupProbe {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A bit for each signal that the caller ignores, as under `nohup`. Only Linux tells.
fn ignored() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    u64::from_str_radix(status.lines().find_map(|line| line.strip_prefix("SigIgn:"))?.trim(), 16).ok()
}

/// Dies as the command did, since a shell stops a loop for that and not for status 130. Returns if it cannot.
pub fn exit_with_signal(signal: i32) {
    // Our core dump would overwrite the command's.
    let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
    drop(signal_hook::low_level::emulate_default_handler(signal));
}
