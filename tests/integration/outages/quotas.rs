//! `limit_scope`, limits on routes, and `quota_reserve`.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::UNIX_EPOCH;

use super::{ADMIN, COVERED, has_metric};
use crate::support::*;

#[test]
fn a_pause_covers_its_limit_scope() {
    let paths = ["/search/a", "/search/b", "/users"];
    for (scope, expected) in [("upstream", "old old old"), ("route", "old old new"), ("path", "old new new")]
    {
        let rig =
            Rig::with(&format!("{COVERED}limit_scope = '{scope}'\nroutes = [{{ path = '/search/**' }}]"));
        paths.iter().for_each(|path| rig.prime(path, ok("old")));
        rig.advance(11);
        rig.origin.reply(status(429).header("Retry-After", 600));
        rig.get("/search/a?other").send().status(429);
        rig.origin.reply(ok("new"));
        assert_eq!(paths.map(|path| rig.get(path).send().text()).join(" "), expected, "{scope}");
    }
}

#[test]
fn a_routes_limits_hold_as_well_as_the_upstreams() {
    let rig = Rig::with("rate_limit = '3/hour'\nroutes = [{ path = '/search/**', rate_limit = '1/hour' }]");
    rig.origin.reply(ok(""));
    let statuses = ["/search/a", "/search/b", "/a", "/b", "/c"].map(|path| rig.get(path).send().status);
    assert_eq!(statuses, [200, 429, 200, 200, 429]);
}

#[test]
fn a_call_that_waits_for_its_route_holds_up_no_other_route() {
    let rig = Rig::with("max_concurrency = 2\nroutes = [{ path = '/slow/*', max_concurrency = 1 }]");
    let gate = Gate::new();
    rig.origin.reply(ok("slow").held(&gate));
    let waiting = rig.queue_up([rig.get("/slow/1"), rig.get("/slow/2")]);
    gate.reached_by(1);
    rig.origin.reply(ok("quick"));
    rig.get("/quick").send().is(200, "quick");
    rig.origin.was_called(2);
    gate.open();
    assert_eq!(waiting.map(|pending| pending.finish().status), [200, 200]);
}

#[test]
fn the_calls_of_an_hourly_rate_survive_a_restart() {
    let directory = tempfile::tempdir().expect("a directory");
    let mut rig =
        Rig::with(&format!("rate_limit = '2/hour'\n[store.disk]\npath = '{}'", directory.path().display()));
    rig.origin.reply(ok(""));
    for (later, expected) in [(0, 200), (1800, 200), (60, 429), (1800, 200), (0, 429)] {
        rig.restart_at(rig.time(later));
        rig.get("/").send().status(expected);
    }
}

/// An upstream with a quota of 100 calls that resets in 100 s. Gives what is left of it.
fn metered(rig: &Rig, cost_of_304: i64) -> Arc<AtomicI64> {
    let remaining = Arc::new(AtomicI64::new(100));
    let reset = rig.time(100).duration_since(UNIX_EPOCH).expect("a time").as_secs();
    let left = Arc::clone(&remaining);
    rig.origin.reply_with(move |seen| {
        let is_conditional = seen.headers.get("if-none-match").is_some();
        let cost = if is_conditional { cost_of_304 } else { 1 };
        let left = left.fetch_sub(cost, Relaxed) - cost;
        let reply = if is_conditional { status(304) } else { ok("v1") };
        let reply = reply.header("ETag", "\"1\"").header("X-RateLimit-Limit", 100);
        reply.header("X-RateLimit-Remaining", left).header("X-RateLimit-Reset", reset)
    });
    remaining
}

/// Reads three pages each second.
fn demand(rig: &Rig, seconds: usize) {
    for _ in 0..seconds {
        for path in ["/1", "/2", "/3"] {
            rig.get(path).send().is(200, "v1");
            rig.settle();
        }
        rig.advance(1);
    }
}

#[test]
fn refreshes_are_spread_over_the_quota_and_leave_the_reserve() {
    for window in ["stale_if_error", "stale_while_revalidate"] {
        let rig = Rig::with(&format!("ttl = '1s'\n{window} = '1h'\nquota_reserve = 0.2{ADMIN}"));
        let remaining = metered(&rig, 1);
        demand(&rig, 50);
        assert!((52..=62).contains(&remaining.load(Relaxed)), "{window}: {remaining:?} left at half time");
        demand(&rig, 48);
        let left = remaining.load(Relaxed);
        assert!((20..=24).contains(&left), "{window}: {left} left at the end");
        for page in 0..left - 10 {
            rig.get(&format!("/new/{page}")).send().stored();
        }
        demand(&rig, 1);
        has_metric(&rig, "staleway_quota_remaining_ratio{upstream=\"api\"} 0.1");

        let calls = rig.origin.calls();
        rig.advance(2);
        demand(&rig, 1);
        assert!(rig.origin.calls() > calls, "{window}: no refresh after the reset");
    }
}

#[test]
fn revalidations_that_cost_nothing_are_not_slowed() {
    let rig = Rig::with("ttl = '1s'\nstale_if_error = '1h'\nquota_reserve = 0.2");
    metered(&rig, 0);
    demand(&rig, 20);
    rig.origin.was_called(60);
}

#[test]
fn each_caller_has_a_quota_of_its_own() {
    let rig = Rig::with(&format!("{COVERED}quota_reserve = 0.5"));
    rig.origin.reply_with(|seen| {
        let left = if seen.header("authorization") == "Bearer poor" { 5 } else { 900 };
        ok("v1")
            .header("RateLimit", format!("\"day\";r={left};t=600"))
            .header("RateLimit-Policy", "\"day\";q=1000")
    });
    for caller in ["poor", "rich"] {
        rig.get("/").bearer(caller).send().stored();
    }
    rig.advance(11);
    rig.get("/").bearer("poor").send().rescued();
    rig.get("/").bearer("rich").send().stored();
}

#[test]
fn a_refresh_that_finds_a_fetch_under_way_spends_no_quota() {
    let rig = Rig::with("ttl = '10s'\nstale_while_revalidate = '1h'\nquota_reserve = 0.2");
    let one_call_left =
        || ok("v1").header("RateLimit", "\"day\";r=21;t=600").header("RateLimit-Policy", "\"day\";q=100");
    rig.prime("/a", one_call_left());
    rig.prime("/b", one_call_left());
    rig.advance(11);

    let gate = Gate::new();
    rig.origin.reply(one_call_left().held(&gate));
    let [fetching] = rig.queue_up([rig.get("/a").header("Cache-Control", "no-cache")]);
    rig.get("/a").send().is(200, "v1");
    eventually("the refresh has ended", || rig.activity().refreshes == 0);

    rig.get("/b").send().is(200, "v1");
    gate.reached_by(2);
    gate.open();
    fetching.finish().stored();
}
