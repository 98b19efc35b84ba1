//! `staleway dev`, as the real program in a project's directory.

mod browsers;
mod changes;
mod command_line;
mod faults;
mod logins;
mod offline;
mod recording;

use std::process::Command;

use tempfile::TempDir;

use crate::support::{Binary, Origin, Request, ok};

const PAGE: &str = "http://localhost:3000";

struct Project {
    origin: Origin,
    directory: TempDir,
}

impl Project {
    /// Its API answers with the target that it was asked for, and forbids caching.
    fn new() -> Self {
        let origin = Origin::start();
        origin.reply_with(|seen| ok(&seen.target).cc("no-store"));
        Self { origin, directory: TempDir::new().unwrap() }
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Binary::command();
        command.current_dir(&self.directory).arg("dev").args(arguments);
        command
    }

    /// Each run listens on another port. A fixed `ttl` keeps hits from depending on the machine's speed.
    #[track_caller]
    fn dev(&self, flags: &[&str]) -> Binary {
        Binary::start(self.command(flags).arg(self.origin.url()).env("STALEWAY_TTL", "10m"))
    }
}

fn request(dev: &Binary, method: &str, target: &str) -> Request {
    Request::new(dev.addr(), method, target)
}

#[track_caller]
fn mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}
