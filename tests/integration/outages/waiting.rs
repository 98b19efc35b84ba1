//! `retries`, `max_wait`, and a route's `timeout`.

use std::time::{Duration, Instant};

use super::{COVERED, reply_in_turn};
use crate::support::*;

#[test]
fn a_read_is_retried_on_the_pools_connection_up_to_its_count() {
    let rig = Rig::with("retries = 2\nmax_concurrency = 1\nerror_when = { body_contains = 'broken' }");
    reply_in_turn(&rig.origin, [status(503), ok("broken"), ok("good"), status(500)]);
    rig.get("/").send().is(200, "good");
    assert_eq!(rig.origin.open_connections(), 1);
    rig.get("/").send().status(500);
    rig.origin.was_called(6);
}

#[test]
fn a_refusal_is_not_retried() {
    let rig = Rig::with(
        "retries = 2\nerror_when = { body_contains = 'no' }\ndenied_when = { body_contains = 'not you' }",
    );
    reply_in_turn(&rig.origin, [ok("not you"), status(404)]);
    rig.get("/").send().is(200, "not you");
    rig.get("/").send().status(404);
    rig.origin.was_called(2);
}

#[test]
fn a_retry_waits_for_retry_after_unless_that_outlasts_the_timeout() {
    let rig = Rig::with("retries = 1\ntimeout = '20s'");
    let later = |seconds: u64| status(429).header("Retry-After", seconds);
    reply_in_turn(&rig.origin, [later(1), ok("good"), later(21)]);
    let began = Instant::now();
    rig.get("/").send().is(200, "good");
    assert!(began.elapsed() >= Duration::from_secs(1));
    rig.get("/").send().status(429);
    rig.origin.was_called(3);
}

#[test]
fn each_retry_counts_against_the_rate_limit() {
    let rig = Rig::with("retries = 5\nrate_limit = '2/hour'");
    rig.origin.reply(status(503));
    // The retry that the rate forbids leaves the upstream's own answer.
    rig.get("/").send().status(503);
    rig.origin.was_called(2);
}

#[test]
fn past_max_wait_the_stale_copy_is_served_and_the_fetch_goes_on() {
    for is_held_in_body in [false, true] {
        let rig = Rig::with(&format!("{COVERED}max_wait = '50ms'"));
        let gate = Gate::new();
        rig.prime("/", ok("old"));
        rig.advance(13);
        rig.origin.reply(if is_held_in_body {
            ok("n").pause(&gate).body("ew")
        } else {
            ok("new").held(&gate)
        });
        rig.get("/").send().is(200, "old").cache_status("fwd=stale; ttl=-3; detail=max-wait");
        gate.open();
        rig.settle();
        rig.get("/").send().is(200, "new").hit();
    }
}

#[test]
fn with_no_lifetime_a_quick_upstream_answers_every_read() {
    let rig = Rig::with("ttl = 0\nstale_if_error = '1d'\noverride_origin = true\nmax_wait = '15s'");
    for version in ["1", "2", "3"] {
        rig.origin.reply(ok(version).cc("no-store"));
        rig.get("/").send().is(200, version);
    }
    rig.origin.go_down();
    rig.get("/").send().is(200, "3").rescued();
}

#[test]
fn max_wait_serves_nothing_outside_stale_if_error() {
    let rig = Rig::with(&format!("{COVERED}max_wait = '1ms'\ntimeout = '300ms'"));
    rig.prime("/", ok("old"));
    rig.advance(3611);
    rig.origin.reply(Reply::nothing().hang());
    rig.get("/").send().status(504);
}

#[test]
fn a_routes_timeout_replaces_the_upstreams() {
    let rig = Rig::with("timeout = '200ms'\nroutes = [{ path = '/slow', timeout = '1m' }]");
    let gate = Gate::new();
    rig.origin.reply(ok("done").held(&gate));
    let slow = rig.get("/slow").start();
    gate.reached_by(1);
    rig.get("/other").send().status(504);
    gate.open();
    slow.finish().is(200, "done");
}
