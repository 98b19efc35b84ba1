//! `staleway ... -- COMMAND`

use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Output, Stdio};

use rustix::process::{Pid, Signal, WaitOptions, kill_process, kill_process_group, waitpid};

use crate::support::*;

const UNUSED: &str = "http://127.0.0.1:1";

/// Wraps a shell script, in which `$S` is the program.
pub fn wrap(arguments: &[&str], script: &str) -> Command {
    let mut command = Binary::command();
    command.args(arguments).args(["--", "sh", "-c", script]).env("S", env!("CARGO_BIN_EXE_staleway"));
    command
}

#[track_caller]
pub fn printed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{status}: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

/// A wrapped script in a process group of its own, whose input and output the test holds.
pub struct Session {
    child: Child,
    output: BufReader<UnixStream>,
}

impl Session {
    pub fn start(command: &mut Command) -> Self {
        // Unlike a pipe, a socket can time out.
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(DEADLINE)).unwrap();
        let child =
            command.stdin(Stdio::piped()).stdout(OwnedFd::from(theirs)).process_group(0).spawn().unwrap();
        // `command` still holds a copy of `theirs`, which would keep the output from ending.
        command.stdout(Stdio::null());
        Self { output: BufReader::new(ours), child }
    }

    /// The next line, or an empty one once the output has ended.
    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.output.read_line(&mut line).unwrap();
        line.trim_end().into()
    }

    fn say(&mut self, line: &str) {
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}").unwrap();
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // A test may fail between SIGSTOP and SIGCONT, and `wait` would then never return.
        if std::thread::panicking() {
            _ = kill_process(Pid::from_child(&self.child), Signal::CONT);
        }
        drop(self.child.wait());
    }
}

#[test]
fn the_command_finds_the_proxy_and_keeps_standard_output() {
    let origin = Origin::start();
    origin.reply(fresh("v1"));
    let script =
        r#"[ "$API" = "$STALEWAY_URL/v2" ] && curl -s "$API/a" "$BASE/v2/a" && "$S" health >/dev/null"#;
    let flags = [&origin.url(), "--url-env", "API=/v2", "--url-env", "BASE", "--access-log"];
    let output = wrap(&flags, script).output().unwrap();
    assert_eq!((output.status.code(), &output.stdout[..]), (Some(0), &b"v1v1"[..]));
    assert_eq!(String::from_utf8_lossy(&output.stderr).matches("\"/v2/a\" 200 ").count(), 2);
}

#[test]
fn a_config_files_ports_give_way_to_free_ones_and_a_flags_do_not() {
    let (directory, port) = (tempfile::tempdir().unwrap(), Port::reserve());
    let file = directory.path().join("staleway.toml");
    std::fs::write(&file, "listen = '127.0.0.1:1'\nadmin.listen = '127.0.0.1:2'").unwrap();
    let flags = [UNUSED, "--config", file.to_str().unwrap()];
    let script = r#""$S" health >/dev/null && echo "$STALEWAY_URL""#;
    assert_ne!(printed(wrap(&flags, script).env("STALEWAY_CONFIG", &file)), "http://127.0.0.1:1\n");
    let chosen = port.addr.to_string();
    assert_eq!(printed(&mut wrap(&[UNUSED, "--listen", &chosen], script)), format!("http://{chosen}\n"));
}

#[test]
fn it_ends_as_the_command_does_and_says_nothing() {
    let output = wrap(&[UNUSED], "exit 7").output().unwrap();
    assert_eq!((output.status.code(), output.stdout, output.stderr), (Some(7), vec![], vec![]));
    assert_eq!(wrap(&["serve", UNUSED], "kill -TERM $$").status().unwrap().signal(), Some(15));
    let missing = Binary::command().args([UNUSED, "--", "no-such-program"]).output().unwrap();
    assert_eq!(missing.status.code(), Some(127));
}

#[test]
fn the_command_converses_on_its_standard_streams() {
    let mut session = Session::start(&mut wrap(&[UNUSED], "cat"));
    for message in [r#"{"id":1}"#, r#"{"id":2}"#] {
        session.say(message);
        assert_eq!(session.line(), message);
    }
}

/// Wraps a script that prints the name of each signal that it gets, until it reads a line.
fn start_signal_printer() -> (Session, Pid) {
    // A child would inherit signals that the tests were started ignoring, as in the background. It inherits no handler.
    for signal in [signal_hook::consts::SIGINT, signal_hook::consts::SIGHUP] {
        signal_hook::flag::register_conditional_default(signal, std::sync::Arc::new(true.into())).unwrap();
    }
    // dash's `read` misses a signal that comes just before it blocks, and `wait` does not. So the line is read by a
    // background process, which ignores the signals.
    let script = "trap '' INT HUP TERM
        exec 3<&0
        { read -r _ <&3 || true; } &
        trap 'echo int' INT; trap 'echo hup' HUP; trap 'echo term' TERM
        echo ready
        until wait $!; do :; done";
    let mut session = Session::start(&mut wrap(&[UNUSED], script));
    assert_eq!(session.line(), "ready");
    let pid = Pid::from_child(&session.child);
    (session, pid)
}

#[test]
fn each_signal_reaches_the_command_once() {
    let (mut session, pid) = start_signal_printer();
    for (signal, name) in [(Signal::INT, "int"), (Signal::HUP, "hup")] {
        kill_process_group(pid, signal).unwrap();
        assert_eq!(session.line(), name);
        kill_process(pid, Signal::TERM).unwrap();
        assert_eq!(session.line(), "term");
    }
    kill_process(pid, Signal::HUP).unwrap();
    assert_eq!(session.line(), "hup");
    session.say("");
    assert_eq!(session.line(), "");
    assert!(session.child.wait().unwrap().success());
}

#[test]
fn a_signal_to_the_group_is_not_confused_with_another_that_comes_at_the_same_time() {
    let (hup, term) = ((Signal::HUP, "hup"), (Signal::TERM, "term"));
    for ((to_group, group_name), (to_proxy, proxy_name)) in [(hup, term), (term, hup)] {
        let (mut session, pid) = start_signal_printer();
        // A stopped process gets both when it continues.
        kill_process(pid, Signal::STOP).unwrap();
        waitpid(Some(pid), WaitOptions::UNTRACED).unwrap();
        kill_process_group(pid, to_group).unwrap();
        kill_process(pid, to_proxy).unwrap();
        assert_eq!(session.line(), group_name);
        kill_process(pid, Signal::CONT).unwrap();
        assert_eq!(session.line(), proxy_name);
        session.say("");
        assert_eq!(session.line(), "");
    }
}

#[test]
fn the_command_inherits_the_limit_on_open_files() {
    let mut shell = Command::new("sh");
    let script = format!("ulimit -Sn 200; \"$0\" {UNUSED} -- sh -c 'ulimit -Sn'");
    assert_eq!(printed(shell.args(["-c", &script, env!("CARGO_BIN_EXE_staleway")])), "200\n");
}

#[test]
fn what_one_run_stored_or_refreshed_is_on_disk_for_the_next() {
    let (origin, directory) = (Origin::start(), tempfile::tempdir().unwrap());
    let flags = [&origin.url(), "--disk", directory.path().to_str().unwrap(), "--ttl", "0", "--swr", "1h"];
    for (current, served) in [("v1", "v1"), ("v2", "v1"), ("v3", "v2")] {
        origin.reply(ok(current));
        assert_eq!(printed(&mut wrap(&flags, "curl -s $STALEWAY_URL/a")), served);
    }
}

#[test]
fn a_url_after_two_dashes_is_still_an_upstream() {
    let origin = Origin::start();
    origin.reply(ok("v1"));
    Binary::serve(&["--", &format!("/api={}", origin.url())]).get("/api/a").send().is(200, "v1");
}

#[test]
fn url_env_needs_a_name_and_a_command() {
    for (flags, cause) in [(&["API"][..], "for a command"), (&["API=v2", "--", "true"], "NAME=/path")] {
        let output = Binary::command().args([UNUSED, "--url-env"]).args(flags).output().unwrap();
        assert_eq!(output.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&output.stderr).contains(cause));
    }
}
