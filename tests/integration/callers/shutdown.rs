//! A write's invalidation is never lost.

use std::net::TcpStream;

use rustix::process::Signal;
use tempfile::TempDir;

use super::TTL;
use crate::support::{Binary, Gate, Origin, Reply, Request, Rig, eventually, ok};

const READS_REPLIES: &str = "error_when = { json = '/ok', equals = false }\n";

/// With `/doc`, `/named`, `/grouped` and `/other` on disk.
fn primed(keys: &str) -> (Rig, TempDir) {
    let directory = tempfile::tempdir().unwrap();
    let rig = Rig::with(&format!("{TTL}{keys}\n[store.disk]\npath = '{}'", directory.path().display()));
    for target in ["/doc", "/named", "/other"] {
        rig.prime(target, ok("[]"));
    }
    rig.prime("/grouped", ok("[]").header("Cache-Groups", "\"g\""));
    (rig, directory)
}

fn naming_others() -> Reply {
    ok("{\"ok\":").header("Location", "/named").header("Cache-Group-Invalidation", "\"g\"")
}

fn cached(rig: &Rig) -> Vec<&'static str> {
    let is_cached = |target: &&str| rig.get(target).cc("only-if-cached").send().status == 200;
    ["/doc", "/named", "/grouped", "/other"].into_iter().filter(is_cached).collect()
}

#[test]
fn a_truncated_reply_invalidates_what_its_head_named() {
    let (rig, _directory) = primed(READS_REPLIES);
    rig.origin.reply(naming_others().cut().body("true}"));
    rig.request("PUT", "/doc").send().status(502);
    assert_eq!(cached(&rig), ["/other"]);
}

#[test]
fn a_stop_waits_for_a_write_whose_client_has_left() {
    let (mut rig, _directory) = primed("");
    let gate = Gate::new();
    rig.origin.reply(naming_others().held(&gate));
    let client = rig.request("PUT", "/doc").start();
    gate.reached_by(1);
    drop(client);
    let address = rig.addr();
    std::thread::scope(|scope| {
        scope.spawn(|| rig.stop());
        eventually("the listener is closed", || TcpStream::connect(address).is_err());
        gate.open();
    });
    rig.restart();
    assert_eq!(cached(&rig), ["/other"]);
}

#[test]
fn a_write_that_is_unanswered_at_the_deadline_invalidates_its_url_and_its_list() {
    let (mut rig, _directory) = primed("collections = [{ path = '/named', upsert_on = '/doc' }]");
    let gate = Gate::new();
    rig.origin.reply(ok("{}").held(&gate));
    let _client = rig.request("PUT", "/doc").start();
    gate.reached_by(1);
    rig.stop_at_once();
    rig.restart();
    assert_eq!(cached(&rig), ["/grouped", "/other"]);
    gate.open();
}

#[test]
fn a_second_signal_ends_the_wait_and_still_invalidates() {
    let origin = Origin::start();
    let directory = tempfile::tempdir().unwrap();
    let serve =
        || Binary::serve(&[&origin.url(), "--ttl", "1h", "--disk", directory.path().to_str().unwrap()]);
    let proxy = serve();
    origin.reply(ok("old"));
    for target in ["/doc", "/other"] {
        proxy.get(target).send().stored();
    }
    let gate = Gate::new();
    origin.reply(ok("").held(&gate));
    let _client = Request::new(proxy.addr(), "PUT", "/doc").start();
    gate.reached_by(1);
    proxy.signal(Signal::INT);
    eventually("the listener is closed", || TcpStream::connect(proxy.addr()).is_err());
    assert!(proxy.stop().contains("stopping before every write was answered"));
    let proxy = serve();
    proxy.get("/doc").cc("only-if-cached").send().status(504);
    proxy.get("/other").send().hit();
    gate.open();
}
