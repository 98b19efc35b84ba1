//! The admin listener, its command-line clients, and the logs.

mod commands;
mod entries;
mod explain;
mod figures;
mod guards;
pub mod instance;
mod lifecycle;
mod logs;
mod metrics;
mod purges;
mod recent;
mod reloads;
mod routes;
mod secrets;
mod show;
mod traces;
mod warming;

use std::io::Write;
use std::net::SocketAddr;
use std::process::Stdio;

use serde_json::Value;

use crate::support::{Binary, Request, Response, Rig};

/// As [`Rig::with`], with an admin listener.
#[track_caller]
fn rig_with(keys: &str) -> Rig {
    Rig::with(&format!("{keys}\n[admin]\nlisten = '127.0.0.1:0'"))
}

/// A proxy's admin listener.
pub trait Steered {
    fn admin_addr(&self) -> SocketAddr;

    fn admin(&self, method: &str, target: &str) -> Request {
        Request::new(self.admin_addr(), method, target)
    }

    #[track_caller]
    fn read(&self, target: &str) -> Value {
        self.admin("GET", target).send().status(200).json()
    }

    #[track_caller]
    fn post(&self, path: &str, body: impl ToString) -> Response {
        self.admin("POST", path).body(body.to_string()).send()
    }

    #[track_caller]
    fn purge(&self, fields: Value) -> Value {
        self.post("/api/purge", fields).status(200).json()["purged"].clone()
    }

    #[track_caller]
    fn explain(&self, fields: Value) -> Value {
        self.post("/api/explain", fields).status(200).json()
    }

    #[track_caller]
    fn urls(&self, query: &str) -> Vec<String> {
        let page = self.read(&format!("/api/entries?{query}"));
        let entries = page["entries"].as_array().expect("a list").iter();
        entries.map(|entry| entry["url"].as_str().expect("a URL").to_owned()).collect()
    }

    /// Runs a client command against it.
    fn cli(&self, arguments: &[&str]) -> Ran {
        run(arguments, &[("STALEWAY_ADMIN", &self.admin_addr().to_string())], "")
    }
}

impl Steered for Rig {
    fn admin_addr(&self) -> SocketAddr {
        self.proxy().admin_addr().expect("an admin listener")
    }
}

#[derive(Debug)]
pub struct Ran {
    status: Option<i32>,
    out: String,
    err: String,
}

fn run(arguments: &[&str], variables: &[(&str, &str)], input: &str) -> Ran {
    let mut command = Binary::command();
    command.args(arguments).envs(variables.iter().copied());
    let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child = child.expect("staleway to run");
    child.stdin.take().expect("a pipe").write_all(input.as_bytes()).expect("it to take its input");
    let output = child.wait_with_output().expect("its end");
    let text = |bytes| String::from_utf8(bytes).expect("UTF-8");
    Ran { status: output.status.code(), out: text(output.stdout), err: text(output.stderr) }
}

impl Ran {
    /// It succeeded, and printed this, however its columns are spaced.
    #[track_caller]
    fn prints(&self, text: &str) -> &Self {
        let words = self.out.split(' ').filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ");
        assert!(self.status == Some(0) && words.contains(text), "expected {text:?}, but got {self:?}");
        self
    }

    #[track_caller]
    fn ends(&self, status: i32, complaint: &str) -> &Self {
        assert!(self.status == Some(status) && self.err.contains(complaint), "no {complaint:?} in {self:?}");
        self
    }

    #[track_caller]
    fn json(&self) -> Value {
        serde_json::from_str(&self.out).expect("JSON")
    }
}

#[track_caller]
fn mentions(text: &Value, part: &str) {
    assert!(text.as_str().is_some_and(|text| text.contains(part)), "expected {part:?} in {text}");
}
