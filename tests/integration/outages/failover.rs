//! `replicas`, `fallbacks`, and URLs that are down.

use super::{ADMIN, COVERED, has_metric};
use crate::admin::Steered;
use crate::support::*;

/// A proxy whose upstream has a second URL under this key.
fn with_second(key: &str, keys: &str) -> (Rig, Origin) {
    let second = Origin::start();
    second.reply(ok("second"));
    let rig = Rig::with(&format!("{key} = ['{}']\n{keys}{ADMIN}", second.url()));
    rig.origin.reply(ok("first"));
    (rig, second)
}

fn is_up(rig: &Rig, url: usize) -> bool {
    rig.read("/api/stats")["upstreams"][0]["urls"][url]["up"] == true
}

#[test]
fn replicas_share_the_load_and_the_entries() {
    let (rig, replica) = with_second("replicas", COVERED);
    for _ in 0..2 {
        for page in 0..10 {
            rig.get(&format!("/{page}")).send().status(200);
        }
    }
    rig.origin.was_called(5);
    replica.was_called(5);
    replica.last().has("host", &replica.addr().to_string());
}

#[test]
fn a_read_tries_each_other_url_once_after_any_kind_of_error() {
    let (rig, fallback) =
        with_second("fallbacks", "timeout = '300ms'\nerror_when = { body_contains = 'broken' }");
    rig.get("/").send().is(200, "first");
    for error in [status(503), Reply::nothing().hang(), ok("broken"), Reply::raw("nonsense\r\n\r\n")] {
        rig.origin.reply(error);
        rig.get("/").send().is(200, "second");
    }
    rig.origin.reply(status(404));
    rig.get("/").send().status(404);
    rig.origin.reply(status(503));
    fallback.reply(status(502));
    rig.get("/").send().status(502);
    fallback.was_called(5);
}

#[test]
fn a_write_goes_to_another_url_only_if_it_was_not_sent() {
    let (rig, fallback) = with_second("fallbacks", "timeout = '300ms'\nretries = 2");
    for (error, seen) in [(Reply::nothing().cut(), 502), (status(503), 503), (Reply::nothing().hang(), 504)] {
        rig.origin.reply(error);
        rig.request("POST", "/").body("once").send().status(seen);
    }
    rig.origin.was_called(3);
    fallback.was_called(0);

    rig.origin.go_down();
    let large = vec![b'x'; 200_000];
    rig.request("POST", "/").body(&large).send().is(200, "second");
    assert_eq!(fallback.last().body, large);
}

#[test]
fn an_idempotent_write_that_may_have_arrived_stays_at_its_url() {
    let (rig, fallback) = with_second("fallbacks", "");
    let gate = Gate::new();
    rig.get("/").send();
    rig.origin.reply(ok("").held(&gate));
    let write = rig.request("PUT", "/").body("once").start();
    gate.reached_by(1);
    rig.origin.go_down();
    write.finish().status(502);
    fallback.was_called(0);
}

#[test]
fn a_url_is_down_after_three_failures_and_is_probed_by_one_request_at_a_time() {
    let (rig, _fallback) = with_second("fallbacks", "");
    rig.origin.reply(Reply::nothing().cut());
    for _ in 0..6 {
        rig.get("/").send().is(200, "second");
    }
    rig.origin.was_called(3);
    let labels = format!("upstream=\"api\",url=\"{}\",role=\"url\"", rig.origin.url());
    has_metric(&rig, &format!("staleway_upstream_url_up{{{labels}}} 0"));

    let gate = Gate::new();
    rig.origin.reply(ok("first").held(&gate));
    for _ in 0..3 {
        rig.advance(10);
        rig.get("/").send().is(200, "second");
        gate.reached_by(1);
    }
    rig.origin.was_called(4);
    gate.open();
    eventually("the URL is up", || is_up(&rig, 0));
    rig.get("/").send().is(200, "first");
}

#[test]
fn a_write_is_never_copied_for_a_probe() {
    let (rig, _fallback) = with_second("fallbacks", "writes = true");
    rig.origin.go_down();
    for _ in 0..3 {
        rig.get("/send?text=hi").bearer("a").send().is(200, "second");
    }
    rig.origin.come_back();
    rig.advance(10);
    rig.get("/send?text=hi").bearer("a").send().is(200, "second");
    eventually("the URL is up", || is_up(&rig, 0));
    let probe = rig.origin.last();
    probe.lacks("authorization");
    assert_eq!((&*probe.method, &*probe.target, rig.origin.calls()), ("HEAD", "/", 1));
}

#[test]
fn while_all_are_down_a_copy_is_served_at_once_and_the_rest_is_still_sent() {
    let rig = Rig::with(&format!("{COVERED}timeout = '1s'{ADMIN}"));
    rig.prime("/stored", ok("old"));
    rig.advance(11);
    rig.origin.reply(Reply::nothing().hang());
    for pending in ["/1", "/2", "/3"].map(|path| rig.get(path).start()) {
        pending.finish().status(504);
    }
    assert!(!is_up(&rig, 0));
    rig.get("/stored").send().is(200, "old").rescued();
    rig.settle();
    rig.origin.was_called(4);

    rig.origin.reply(Reply::nothing().cut());
    rig.get("/new").send().status(502);
    rig.request("POST", "/new").send().status(502);
    rig.origin.was_called(6);
    // However long the outage lasts, the entry's own back-off does not delay a probe.
    for probes in 1..=8 {
        rig.advance(10);
        rig.get("/stored").send().is(200, "old");
        rig.settle();
        rig.origin.was_called(6 + probes);
    }
    rig.origin.reply(ok("new"));
    rig.advance(10);
    rig.get("/stored").send().is(200, "old");
    rig.settle();
    rig.get("/stored").send().is(200, "new").hit();
}

#[test]
fn a_fallback_has_its_own_base_path_and_its_links_lead_to_the_proxy() {
    let fallback = Origin::start();
    let rig = Rig::with(&format!("fallbacks = '{}/mirror'", fallback.url()));
    rig.origin.reply(status(503));
    fallback.reply(status(301).header("Location", format!("{}/mirror/b?c", fallback.url())));
    rig.get("/a").send().has("location", &rig.url("/b?c"));
    assert_eq!(fallback.last().target, "/mirror/a");
}

#[test]
fn a_fallbacks_own_url_in_a_body_is_rewritten() {
    let (rig, fallback) = with_second("fallbacks", "rewrite_body_urls = true");
    rig.origin.reply(status(503));
    fallback.reply(ok(format!(r#"["{}/a"]"#, fallback.url())).header("Content-Type", "application/json"));
    rig.get("/").header("Host", "front.test").send().is(200, r#"["http://front.test/a"]"#);
}
