//! The summary figures, against what the origin and the client can count for themselves.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use serde_json::json;

use super::{Steered, rig_with};
use crate::support::{Gate, Origin, Reply, eventually, fresh, ok, status};

#[test]
fn every_summary_figure_equals_the_counts_of_the_origin_and_the_client() {
    let rig = rig_with("ttl = 10\nstale_while_revalidate = 60\nstale_if_error = 600");
    let (errors, clock) = (Arc::new(AtomicU64::new(0)), rig.clock.clone());
    let answer = move |seen: &crate::support::Seen| {
        let is_conditional = !seen.header("if-none-match").is_empty();
        clock.advance(Duration::from_millis(if is_conditional { 1 } else { 500 }));
        if is_conditional { status(304) } else { ok("v1").header("ETag", "\"1\"") }
    };
    let (mut requests, mut hits, mut hidden) = (0, 0, 0);
    let mut get = |target: &str, is_down: bool| {
        let response = rig.get(target).send();
        rig.settle();
        requests += 1;
        hits += u64::from(response.says("hit"));
        hidden += u64::from(is_down && response.status == 200);
    };

    rig.origin.reply_with(answer);
    for _ in 0..3 {
        get("/a", false);
    }
    // The first of these starts a refresh, which a quick 304 answers.
    rig.advance(11);
    for _ in 0..10 {
        get("/a", false);
    }
    get("/b", false);
    let counted = errors.clone();
    rig.origin.reply_with(move |_| {
        counted.fetch_add(1, Relaxed);
        status(503)
    });
    // Nothing has failed yet when this one is served.
    rig.advance(11);
    get("/a", false);
    for _ in 0..4 {
        get("/a", true);
    }
    rig.advance(100);
    get("/a", true);
    get("/c", true);

    let (stats, calls) = (rig.read("/api/stats"), rig.origin.calls() as u64);
    assert_eq!((requests, hits, hidden, calls), (21, 17, 5, 6));
    assert_eq!(stats["requests"]["total"], requests);
    assert_eq!(
        stats["requests"]["fresh"].as_u64().unwrap() + stats["requests"]["stale"].as_u64().unwrap(),
        hits
    );
    assert_eq!(stats["upstream_calls"], calls);
    assert_eq!(stats["calls_saved"], requests - calls);
    assert_eq!(stats["seconds_saved"], hits as f64 * 0.5);
    assert_eq!(stats["failures_hidden"], hidden);
    assert_eq!(stats["upstreams"][0]["failed_calls"], errors.load(Relaxed));
    assert_eq!(
        [&stats["latency"]["client"]["count"], &stats["latency"]["upstream"]["count"]],
        [requests, calls]
    );
    assert_eq!(stats["entries"]["total"], 2);
}

#[test]
fn a_request_that_starts_a_refresh_saves_no_call() {
    let rig = rig_with("ttl = 1\nstale_while_revalidate = '1h'");
    rig.origin.reply(ok("v1"));
    for _ in 0..10 {
        rig.get("/").send();
        rig.settle();
        rig.advance(2);
    }
    rig.origin.was_called(10);
    assert_eq!(rig.read("/api/stats")["calls_saved"], 0);
}

#[test]
fn a_dead_origin_has_its_failures_hidden_and_its_refusals_are_no_quick_calls() {
    let (rig, gate) = (rig_with("ttl = 10\nstale_while_revalidate = 60"), Gate::new());
    rig.origin.reply(ok("v1").held(&gate));
    let began = Instant::now();
    let pending = rig.get("/").start();
    gate.reached_by(1);
    gate.open();
    pending.finish().stored();
    let waited = began.elapsed().as_secs_f64();
    rig.settle();
    let before = rig.read("/api/stats")["latency"]["upstream"].clone();
    assert_eq!(before["slices"].as_array().unwrap().len(), 1);
    assert_eq!(before["slices"][0]["seconds"], before["seconds"]);
    assert!(before["seconds"].as_f64().is_some_and(|seconds| 0.0 < seconds && seconds < waited), "{before}");

    rig.origin.go_down();
    rig.advance(11);
    for _ in 0..20 {
        rig.get("/").send().is(200, "v1");
        rig.settle();
    }
    rig.get("/other").send().status(502);
    let stats = rig.read("/api/stats");
    assert_eq!(stats["failures_hidden"], 19, "all but the request that started the refresh");
    assert_eq!(stats["latency"]["upstream"], before);
    let upstream = &stats["upstreams"][0];
    assert_eq!(
        json!([upstream["calls"], upstream["unsent_calls"], upstream["failed_calls"]]),
        json!([1, 2, 2])
    );

    rig.origin.come_back();
    rig.advance(20);
    for _ in 0..3 {
        rig.get("/").send();
        rig.settle();
        rig.advance(11);
    }
    assert_eq!(rig.read("/api/stats")["failures_hidden"], 20, "only until a refresh has succeeded");
}

#[test]
fn a_call_is_counted_at_each_url_that_gets_it() {
    let fallback = Origin::start();
    let rig = rig_with(&format!("fallbacks = ['{}']", fallback.url()));
    rig.origin.reply(status(503));
    fallback.reply(ok("v1"));
    rig.get("/").send().is(200, "v1");
    assert_eq!([rig.origin.calls(), fallback.calls()], [1, 1]);
    let upstream = &rig.read("/api/stats")["upstreams"][0];
    assert_eq!([&upstream["calls"], &upstream["failed_calls"], &upstream["failures_in_a_row"]], [2, 1, 0]);
}

#[test]
fn a_call_is_counted_when_its_client_leaves() {
    let (rig, gate) = (rig_with(""), Gate::new());
    rig.origin.reply(ok("v1").held(&gate));
    let pending = rig.request("OPTIONS", "/").start();
    gate.reached_by(1);
    drop(pending);
    eventually("the call is counted", || rig.read("/api/stats")["upstream_calls"] == 1);
    gate.open();
}

#[test]
fn a_resend_is_a_call() {
    let rig = rig_with("");
    let calls = AtomicU64::new(0);
    rig.origin.reply_with(
        move |_| if calls.fetch_add(1, Relaxed) == 1 { Reply::nothing().reset() } else { ok("v1") },
    );
    // One client connection stays on one worker, and so reuses that worker's connection to the origin.
    let request = "GET / HTTP/1.1\r\nHost: a\r\n\r\n";
    let mut client = crate::support::Pending::raw(rig.addr(), request);
    client.next_response().is(200, "v1");
    client.write(request);
    client.next_response().is(200, "v1");
    assert_eq!(rig.origin.calls(), 3);
    assert_eq!(rig.read("/api/stats")["upstream_calls"], 3);
}

#[test]
fn a_truncated_body_is_a_failed_call() {
    let rig = rig_with("");
    rig.origin.reply(ok("half").chunked().cut());
    rig.get("/").start().breaks_off();
    rig.settle();
    assert_eq!(rig.read("/api/stats")["upstreams"][0]["failed_calls"], 1);
}

#[test]
fn requests_that_share_a_fetch_save_calls_under_max_wait() {
    let (rig, gate) = (rig_with("stale_if_error = 600\nmax_wait = '20ms'"), Gate::new());
    rig.prime("/", fresh("v1"));
    rig.advance(61);
    rig.origin.reply(fresh("v2").held(&gate));
    for _ in 0..3 {
        rig.get("/").send().is(200, "v1");
    }
    gate.open();
    rig.settle();
    assert_eq!(rig.read("/api/stats")["calls_saved"], 2);
}
