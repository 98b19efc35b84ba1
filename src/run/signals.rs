//! Forwards signals to the command while it runs. At any other time they end this process as usual.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::flag;
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithOrigin;

const FORWARDED: [i32; 6] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];

#[derive(Clone, Default)]
pub struct SignalForwarder {
    pub command_ended: Arc<AtomicBool>,
    pub interrupted: Arc<AtomicBool>,
}

pub struct CaughtSignals(SignalsInfo<WithOrigin>);

/// A bit for each signal that the caller ignores, as under `nohup`. Only Linux tells.
fn ignored() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    u64::from_str_radix(status.lines().find_map(|line| line.strip_prefix("SigIgn:"))?.trim(), 16).ok()
}

impl SignalForwarder {
    fn catch(&self, ignored: u64) -> io::Result<CaughtSignals> {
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
        Ok(CaughtSignals(caught))
    }

    /// A command does not inherit the ignoring of a signal that we catch. Where we cannot know which are ignored,
    /// the catching is left until it has started.
    pub fn before_start(&self) -> Option<CaughtSignals> {
        self.catch(ignored()?).ok()
    }

    pub fn forward(&self, caught: Option<CaughtSignals>, command: Pid) {
        let Some(CaughtSignals(mut signals)) = caught.or_else(|| self.catch(0).ok()) else { return };
        let ended = Arc::clone(&self.command_ended);
        std::thread::spawn(move || {
            for origin in &mut signals {
                // The terminal sends these to the command too, and a second Ctrl-C often means "skip the cleanup".
                let is_typed = origin.process.is_none() && matches!(origin.signal, SIGINT | SIGQUIT);
                if let Ok(signal) = Signal::try_from(origin.signal)
                    && !is_typed
                    && !ended.load(SeqCst)
                {
                    let _ = kill(command, signal);
                }
            }
        });
    }
}

/// Dies as the command did, since a shell stops a loop for that and not for status 130. Returns if it cannot.
pub fn exit_with_signal(signal: i32) {
    // Our core dump would overwrite the command's.
    let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
    drop(signal_hook::low_level::emulate_default_handler(signal));
}
