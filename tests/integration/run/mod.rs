//! `staleway run`, with the real program and real shells.

mod concurrency;
mod flags;
mod freshness;
mod input;
mod process;
mod storage;

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};

use tempfile::TempDir;

use crate::support::{Binary, eventually};

/// Every script counts its run as `$n`, and can wait at a gate. It gives up when its directory is gone.
const PRELUDE: &str = r#"echo >>runs; n=$(($(wc -l <runs)))
gate() { touch "at-$1"; while [ ! -e "$1" ] && [ -e runs ]; do sleep 0.01; done; }
"#;
const STALE: &str = "--ttl 0 --swr forever";

/// A working directory, with the user's cache directory in it.
struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn settle(&self, mut command: Command) -> Command {
        command.current_dir(self.0.path()).env("XDG_CACHE_HOME", self.path("cache"));
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    fn staleway(&self, arguments: &str) -> Command {
        let mut command = self.settle(Binary::command());
        command.arg("run").args(arguments.split_whitespace());
        command
    }

    fn command(&self, flags: &str, script: &str) -> Command {
        let mut command = self.staleway(flags);
        command.args(["--", "sh", "-c", &format!("{PRELUDE}{script}")]);
        command
    }

    /// A line for bash, in which `$S` is the program.
    fn shell(&self, line: &str) -> Output {
        let mut command = self.settle(Command::new("bash"));
        finish(command.env("S", env!("CARGO_BIN_EXE_staleway")).args(["-c", line]).spawn().unwrap())
    }

    fn start(&self, flags: &str, script: &str) -> Child {
        self.command(flags, script).spawn().unwrap()
    }

    fn run(&self, flags: &str, script: &str) -> Output {
        finish(self.start(flags, script))
    }

    #[track_caller]
    fn says(&self, flags: &str, script: &str) -> String {
        said(self.run(flags, script))
    }

    fn start_piped(&self, flags: &str, script: &str) -> Child {
        self.command(flags, script).stdin(Stdio::piped()).spawn().unwrap()
    }

    fn piped(&self, flags: &str, script: &str, input: &[u8]) -> String {
        let mut child = self.start_piped(flags, script);
        child.stdin.take().unwrap().write_all(input).unwrap();
        said(finish(child))
    }

    fn runs(&self) -> usize {
        fs::read(self.path("runs")).map_or(0, |runs| runs.len())
    }

    fn touch(&self, name: &str) {
        fs::write(self.path(name), "").unwrap();
    }

    fn reach(&self, gate: &str) {
        eventually("the command reaches its gate", || self.path(&format!("at-{gate}")).exists());
    }

    fn files(&self, ending: &str) -> Vec<PathBuf> {
        let files = fs::read_dir(self.path("cache/staleway/commands/records")).unwrap();
        files.map(|file| file.unwrap().path()).filter(|path| path.extension().unwrap() == ending).collect()
    }

    fn wait_for_refresh(&self) {
        eventually("the refresh ends", || self.files("partial").is_empty());
    }
}

/// Waits for the exit, and for the end of both pipes.
fn finish(child: Child) -> Output {
    let waiter = std::thread::spawn(|| child.wait_with_output().unwrap());
    eventually("the call ends", || waiter.is_finished());
    waiter.join().unwrap()
}

#[track_caller]
fn said(output: Output) -> String {
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().trim_end().into()
}

fn first_line(child: &mut Child) -> String {
    let mut line = String::new();
    BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
    line
}

fn signal(child: &Child, signal: rustix::process::Signal) {
    rustix::process::kill_process(rustix::process::Pid::from_child(child), signal).unwrap();
}
