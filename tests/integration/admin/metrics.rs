use std::collections::BTreeSet;

use serde_json::json;

use super::{Steered, mentions, rig_with};
use crate::support::{Gate, Rig, fresh, ok, status};

#[track_caller]
fn has_samples(rig: &Rig, samples: &[(&str, &str, u64)]) {
    let page = rig.admin("GET", "/metrics").send().text();
    for (name, labels, value) in samples {
        let line = format!("staleway_{name}{{upstream=\"api\"{labels}}} {value}");
        assert!(page.lines().any(|it| it == line), "no {line} in\n{page}");
    }
}

#[test]
fn each_outcome_is_counted_once() {
    let (rig, gate) = (rig_with("stale_while_revalidate = 60\nstale_if_error = 600"), Gate::new());
    rig.origin.reply(fresh("v1").header("ETag", "\"1\"").held(&gate));
    let waiting = rig.queue_up([rig.get("/page"), rig.get("/page")]);
    gate.open();
    waiting.into_iter().for_each(|pending| _ = pending.finish());
    rig.settle();
    rig.get("/page").send().hit();
    rig.advance(61);
    has_samples(&rig, &[("entries", ",state=\"stale\"", 1), ("entries", ",state=\"fresh\"", 0)]);
    rig.origin.reply(status(503));
    rig.get("/page").send().stale_hit();
    rig.settle();
    rig.advance(100);
    rig.get("/page").send().rescued();
    rig.settle();
    has_samples(&rig, &[("upstream_up", "", 0)]);
    rig.advance(60);
    rig.origin.reply(status(304).cc("max-age=60"));
    rig.get("/page").send().marked("fwd-status=304");
    rig.origin.reply(ok(""));
    rig.request("DELETE", "/other").send();
    rig.settle();

    let stats = rig.read("/api/stats");
    for outcome in ["miss", "collapsed", "fresh", "stale", "stale-if-error", "revalidated", "bypass"] {
        assert_eq!(stats["requests"][outcome], 1, "{outcome} in {stats}");
        has_samples(&rig, &[("requests_total", &format!(",outcome=\"{outcome}\""), 1)]);
    }
    rig.origin.was_called(5);
    assert_eq!(
        json!([stats["upstream_calls"], stats["calls_saved"], stats["entries"]["total"]]),
        json!([5, 2, 1])
    );
    mentions(&stats["upstreams"][0]["last_error"]["cause"], "503");
    has_samples(
        &rig,
        &[
            ("upstream_calls_total", "", 5),
            ("upstream_errors_total", "", 2),
            ("upstream_calls_saved_total", "", 2),
            ("failures_hidden_total", "", 1),
            ("upstream_up", "", 1),
            ("refreshes_total", ",result=\"failed\"", 1),
            ("request_duration_seconds_bucket", ",le=\"+Inf\"", 7),
            ("refresh_duration_seconds_count", "", 1),
        ],
    );
    assert!(!rig.admin("GET", "/metrics").send().text().contains("/page"));
    assert_eq!(rig.read("/api/recent")["requests"][0]["url"], "/other");
}

#[test]
fn the_pool_shows_what_runs_waits_and_was_dropped() {
    let (rig, gate) =
        (rig_with("stale_while_revalidate = 60\n[refresh]\nworkers = 1\nqueue = 1"), Gate::new());
    let urls = ["/1", "/2", "/3"];
    urls.iter().for_each(|url| rig.prime(url, fresh("v1")));
    rig.advance(61);
    rig.origin.reply(fresh("v2").held(&gate));
    for url in urls {
        rig.get(url).send().stale_hit();
        gate.reached_by(1);
    }
    let pool = &rig.read("/api/stats")["refresh"];
    assert_eq!([&pool["running"], &pool["queued"], &pool["dropped"]], [1, 1, 1]);
    gate.open();
    rig.settle();
    has_samples(
        &rig,
        &[("refreshes_total", ",result=\"done\"", 2), ("refreshes_total", ",result=\"dropped\"", 1)],
    );
}

#[test]
fn evictions_are_counted_and_purges_are_not() {
    let rig = rig_with("[store]\nmemory = '4MiB'");
    rig.prime("/", fresh("v1"));
    rig.purge(json!({ "all": true }));
    assert_eq!(rig.read("/api/stats")["memory"]["evictions"], 0);
    (0..60).for_each(|number| rig.prime(&format!("/{number}"), fresh(vec![0; 100_000])));
    let memory = &rig.read("/api/stats")["memory"];
    assert!(memory["evictions"].as_u64() > Some(0) && memory["used"].as_u64() <= Some(4 << 20), "{memory}");
}

#[test]
fn the_manual_lists_exactly_these_metrics() {
    let disk = tempfile::tempdir().unwrap();
    let redis = crate::support::Port::reserve();
    let rig = rig_with(&format!("[store]\ndisk.path = {:?}\nredis.url = '{}'", disk.path(), redis.addr));
    let page = rig.admin("GET", "/metrics").send().text();
    let served: BTreeSet<_> =
        page.lines().filter_map(|line| line.strip_prefix("# TYPE ")).map(String::from).collect();
    let rows =
        include_str!("../../../docs/operations.md").lines().filter(|it| it.starts_with("| `staleway_"));
    let name_and_type = |row: &str| {
        row.replace('`', "").split('|').skip(1).take(2).map(str::trim).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(rows.map(name_and_type).collect::<BTreeSet<_>>(), served);
}

#[test]
fn fetches_and_their_waiters_are_gauges() {
    let (rig, gate) = (rig_with(""), Gate::new());
    let shows = |lines: &str| rig.admin("GET", "/metrics").send().text().contains(lines);
    rig.origin.reply(fresh("v1").held(&gate));
    let waiting = rig.queue_up([rig.get("/a"), rig.get("/a"), rig.get("/b")]);
    gate.reached_by(2);
    assert!(shows("\nstaleway_fetches 2\n") && shows("\nstaleway_waiters 3\n"));
    gate.open();
    waiting.into_iter().for_each(|pending| _ = pending.finish());
    rig.settle();
    assert!(shows("\nstaleway_fetches 0\n") && shows("\nstaleway_waiters 0\n"));
}
