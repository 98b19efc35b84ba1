//! Disks that refuse writes, made so in ways that bind root too.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Resource, Rlimit, geteuid, getrlimit, prlimit};
use serde_json::json;

use super::process::Process;
use super::{Tiered, cached, noise, tree};
use crate::admin::Steered;
use crate::support::{eventually, fresh};

const STORE: &str = "max_object = '256KiB'";

fn carries_on_and_resumes(mut process: Process, set_broken: impl Fn(&Process, bool)) {
    process
        .origin
        .reply_with(|seen| fresh(noise(1, if seen.target == "/large" { 3_000_000 } else { 50_000 })));
    ["/before", "/purged"].iter().for_each(|url| _ = process.get(url).send().stored());
    process.shows("entries", 2);

    set_broken(&process, true);
    process.get("/large").send().is(200, noise(1, 3_000_000));
    for url in (0..10).map(|number| format!("/{number}")) {
        process.get(&url).send().is(200, noise(1, 50_000)).stored();
        process.get(&url).send().hit();
    }
    process.becomes_healthy(false);
    process.shows("queued", 0);
    assert_eq!(process.purge(json!({ "url": "/purged" })), 1);
    cached(process.get("/purged")).send().status(504);

    set_broken(&process, false);
    process.shows("entries", 11);
    eventually("the log says so", || process.log().contains("works again"));
    assert_eq!(process.log().matches("is failing").count(), 1);
    process.place.has_no_partial_file();
    process.crash();
    assert_eq!(
        ["/before", "/9", "/purged"].map(|url| cached(process.get(url)).send().status),
        [200, 200, 504]
    );
}

/// A limit on the size of files fails a write halfway, as a full disk does.
#[test]
fn a_full_disk_costs_no_request() {
    carries_on_and_resumes(Process::under(&[], "", STORE), |process, is_full| {
        let usual = getrlimit(Resource::Fsize);
        let limit = if is_full { Rlimit { current: Some(30_000), ..usual } } else { usual };
        prlimit(process.child.as_ref().map(Pid::from_child), Resource::Fsize, limit).unwrap();
    });
}

fn bound_by_permissions() -> Process {
    let without_override = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"];
    Process::under(if geteuid().is_root() { &without_override } else { &[] }, "", STORE)
}

fn set_read_only(process: &Process, is_read_only: bool) {
    for path in tree(&process.place.path).iter().chain([&process.place.path]) {
        // The proxy's own files come and go.
        drop(fs::set_permissions(path, Permissions::from_mode(if is_read_only { 0o500 } else { 0o700 })));
    }
}

#[test]
fn a_read_only_disk_costs_no_request() {
    carries_on_and_resumes(bound_by_permissions(), set_read_only);
}

#[test]
fn on_a_read_only_disk_writes_do_not_wait_for_a_removal_that_has_failed() {
    let process = bound_by_permissions();
    process.origin.reply(fresh("v1"));
    process.get("/").send().stored();
    process.shows("entries", 1);
    set_read_only(&process, true);
    process.purge(json!({ "url": "/" }));
    // A wait for the removal would take 500 ms, so the quickest of these shows whether there is one.
    let taken = (0..10).map(|_| {
        let began = Instant::now();
        process.purge(json!({ "url": "/other" }));
        began.elapsed()
    });
    assert!(taken.min() < Some(Duration::from_millis(500)));
    set_read_only(&process, false);
}

#[test]
fn a_disk_that_is_read_only_at_the_start_is_served_from() {
    let mut process = bound_by_permissions();
    process.origin.reply(fresh("v1"));
    process.get("/").send().stored();
    process.shows("entries", 1);
    process.kill();
    set_read_only(&process, true);
    process.start();
    process.get("/").send().is(200, "v1").hit();
    process.becomes_healthy(false);
    assert!(process.post("/api/purge", json!({ "all": true })).json()["warning"].is_string());
    set_read_only(&process, false);
}
