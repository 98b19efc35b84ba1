//! `staleway record` and `staleway replay`. `tests/recording` runs real test suites against them.

mod again;
mod bodies;
mod files;
mod matching;
mod secrets;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::support::*;

const UUIDS: [&str; 3] = [
    "11111111-2222-4333-8444-555555555555",
    "aaaaaaaa-bbbb-4ccc-8ddd-eeeeeeeeeeee",
    "0f0f0f0f-1e1e-4d2d-8c3c-4b4b4b4b4b4b",
];

/// An API, and a project whose `recordings` directory is made by the first `record`.
struct Project {
    origin: Origin,
    root: TempDir,
}

impl Project {
    fn new() -> Self {
        let origin = Origin::start();
        origin.reply_with(|seen| ok(format!("{} {}", seen.method, seen.target)));
        Self { origin, root: TempDir::new().unwrap() }
    }

    /// The API answers with the number of its call, from 1.
    fn counting() -> Self {
        let project = Self::new();
        project.count_again();
        project
    }

    fn count_again(&self) {
        let calls = std::sync::atomic::AtomicUsize::new(1);
        self.origin
            .reply_with(move |_| ok(calls.fetch_add(1, std::sync::atomic::Ordering::Relaxed).to_string()));
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Binary::command();
        command.current_dir(&self.root).args(arguments);
        command
    }

    fn record(&self, flags: &[&str]) -> Binary {
        Binary::start(self.command(&["record", &self.origin.url()]).args(flags))
    }

    fn replay(&self, flags: &[&str]) -> Binary {
        Binary::start(self.command(&["replay"]).args(flags))
    }

    fn directory(&self) -> PathBuf {
        self.root.path().join("recordings")
    }

    /// Every file in the directory, by its path below it.
    fn files(&self) -> BTreeMap<String, String> {
        let mut files = BTreeMap::new();
        let mut folders = vec![self.directory()];
        while let Some(folder) = folders.pop() {
            for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
                if path.is_dir() {
                    folders.push(path);
                } else if let Ok(content) = fs::read(&path) {
                    let name = path.strip_prefix(self.directory()).unwrap().to_str().unwrap();
                    files.insert(name.to_owned(), String::from_utf8_lossy(&content).into_owned());
                }
            }
        }
        files
    }

    /// The one file whose name starts like this.
    #[track_caller]
    fn file(&self, start: &str) -> PathBuf {
        let names: Vec<String> = self.files().into_keys().filter(|name| name.starts_with(start)).collect();
        assert_eq!(names.len(), 1, "{start} in {:?}", self.files().keys());
        self.directory().join(&names[0])
    }

    /// The status and standard error of a run that ends by itself.
    fn run(&self, arguments: &[&str]) -> (i32, String) {
        let output = self.command(arguments).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
    }
}

fn json(body: impl AsRef<[u8]>) -> Reply {
    ok(body).header("content-type", "application/json")
}

fn post(proxy: &Binary, target: &str, content_type: &str, body: impl AsRef<[u8]>) -> Request {
    Request::new(proxy.addr(), "POST", target).header("content-type", content_type).body(body)
}

fn post_json(proxy: &Binary, target: &str, body: impl AsRef<[u8]>) -> Request {
    post(proxy, target, "application/json", body)
}

#[track_caller]
fn mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in {text}");
    }
}

#[track_caller]
fn misses(request: Request, parts: &[&str]) {
    mentions(request.send().status(504).json()["detail"].as_str().unwrap(), parts);
}

fn edit(path: &Path, change: impl Fn(String) -> String) {
    fs::write(path, change(fs::read_to_string(path).unwrap())).unwrap();
}
