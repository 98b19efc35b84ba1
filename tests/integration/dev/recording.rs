use std::fs;

use rustix::process::Signal;

use super::{Project, request};
use crate::support::{Binary, eventually, ok, status};

#[test]
fn what_the_origin_forbids_to_cache_is_a_hit_also_after_a_restart() {
    let project = Project::new();
    project.origin.reply(ok("v1").cc("private, no-store, must-revalidate"));
    let dev = project.dev(&[]);
    dev.get("/a").send().is(200, "v1").stored();
    dev.get("/a").send().is(200, "v1").hit();
    dev.stop();
    project.dev(&[]).get("/a").send().is(200, "v1").hit();
    project.origin.was_called(1);
}

#[test]
fn callers_stay_apart() {
    let project = Project::new();
    project.origin.reply_with(|seen| ok(seen.header("authorization")));
    let dev = project.dev(&[]);
    dev.get("/me").bearer("ann").send().is(200, "Bearer ann");
    dev.get("/me").bearer("bob").send().is(200, "Bearer bob");
    dev.get("/me").send().is(200, "");
}

#[test]
fn a_write_with_invalidates_makes_only_those_and_related_recordings_wait_for_a_new_fetch() {
    let project = Project::new();
    let affected = ["/users?page=2", "/users/1", "/users/1?fields=name", "/users/1/posts", "/named"];
    let beside = ["/users/10", "/teams"];
    let dev = project.dev(&["--set", "invalidates=/named"]);
    project.origin.reply(ok("old"));
    affected.iter().chain(&beside).for_each(|target| _ = dev.get(target).send().stored());

    project.origin.reply(ok("new"));
    request(&dev, "PATCH", "/users/1").bearer("another").body("{}").send().status(200);
    dev.get(affected[0]).send().is(200, "new").forwarded();
    dev.stop();
    let dev = project.dev(&[]);
    affected.iter().for_each(|target| _ = dev.get(target).send().is(200, "new"));
    affected.iter().for_each(|target| _ = dev.get(target).send().is(200, "new").hit());
    beside.iter().for_each(|target| _ = dev.get(target).send().is(200, "old").hit());
}

#[test]
fn a_recording_that_a_write_affected_still_covers_a_failure_and_replays() {
    let project = Project::new();
    let dev = project.dev(&[]);
    dev.get("/users").send().stored();
    request(&dev, "POST", "/users").body("{}").send().status(200);
    project.origin.reply(status(503));
    dev.get("/users").send().is(200, "/users").rescued();
    project.origin.go_down();
    dev.get("/users").send().is(200, "/users").rescued();
    dev.stop();
    project.dev(&["--offline"]).get("/users").send().is(200, "/users").marked("detail=offline");
}

#[test]
fn a_write_leaves_other_upstreams_alone() {
    let project = Project::new();
    let mounts = ["/a", "/"].map(|mount| format!("{mount}={}", project.origin.url()));
    let dev = Binary::start(&mut project.command(&[&mounts[0], &mounts[1], "--ttl", "10m"]));
    dev.get("/a/x").send().stored();
    dev.get("/x").send().stored();
    request(&dev, "POST", "/").body("").send().status(200);
    dev.get("/a/x").send().hit();
    dev.get("/x").send().forwarded();
}

#[test]
fn a_hard_reload_records_anew_and_falls_back() {
    let project = Project::new();
    let dev = project.dev(&[]);
    dev.get("/a").send().stored();
    project.origin.reply(ok("new"));
    dev.get("/a").cc("no-cache").send().is(200, "new");
    project.origin.go_down();
    dev.get("/a").cc("no-cache").send().is(200, "new").rescued();
}

#[test]
fn the_users_config_beats_the_defaults_which_survive_a_reload() {
    let project = Project::new();
    let file = project.directory.path().join("staleway.toml");
    fs::write(&file, "[defaults]\nttl = 0").unwrap();
    let dev = Binary::start(&mut project.command(&[&project.origin.url(), "--config", "staleway.toml"]));
    dev.get("/a").send().stored();
    dev.get("/a").send().stale_hit();

    fs::write(&file, "[defaults]\nttl = 600").unwrap();
    dev.signal(Signal::HUP);
    eventually("the reload", || dev.log().contains("reloaded the config\n"));
    dev.get("/b").send().stored();
    dev.get("/b").send().hit();
}

#[test]
fn without_override_origin_no_store_is_obeyed() {
    let project = Project::new();
    project.dev(&["--override-origin=false"]).get("/a").send().not_stored();
}
