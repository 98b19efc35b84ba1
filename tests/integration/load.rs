//! Small forms of `bench/run load`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use serde_json::json;

use crate::admin::Steered;
use crate::admin::instance::Instance;
use crate::support::*;

#[test]
fn a_crowd_on_a_cold_url_makes_one_call() {
    let (rig, gate) = (Rig::new(), Gate::new());
    rig.origin.reply(fresh("v1").held(&gate));
    let crowd: Vec<_> = (0..100).map(|_| rig.get("/").start()).collect();
    eventually("all of them wait", || rig.activity().waiters == crowd.len());
    gate.open();
    crowd.into_iter().for_each(|client| _ = client.finish().is(200, "v1"));
    rig.origin.was_called(1);
}

#[test]
fn every_client_gets_a_whole_body_while_the_upstream_cycles_through_faults() {
    let rig = Rig::new();
    let good = |round: u32| ok(round.to_string().repeat(50_000)).cc("max-age=1, stale-if-error=3600");
    let half = || fresh("x".repeat(25_000));
    for round in 0..3 {
        rig.origin.reply(good(round));
        // Three refused connections mark the upstream as down, until a probe has reached it.
        eventually("the upstream counts as up", || {
            rig.advance(10);
            rig.get("/").send().says("stored")
        });
        rig.settle();
        let faults = [
            Some(status(503)),
            Some(Reply::nothing().reset()),
            Some(half().cut().body("the rest")),
            Some(half().chunked().reset()),
            None,
        ];
        for fault in faults {
            fault.map_or_else(|| rig.origin.go_down(), |reply| rig.origin.reply(reply));
            rig.advance(100);
            for client in [(); 8].map(|()| rig.get("/").start()) {
                client.finish().is(200, round.to_string().repeat(50_000)).rescued();
            }
        }
        rig.origin.come_back();
    }
}

#[test]
fn reloads_under_load_drop_nothing() {
    let (proxy, is_over) = (Instance::start("", &[]), AtomicBool::new(false));
    proxy
        .origin
        .reply_with(|seen| ok("v1").cc(if seen.target == "/kept" { "max-age=600" } else { "no-store" }));
    proxy.get("/kept").send().stored();
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                while !is_over.load(Relaxed) {
                    proxy.get("/kept").send().is(200, "v1").hit();
                    proxy.get("/passed").send().is(200, "v1");
                }
            });
        }
        let reloads = scope.spawn(|| {
            for round in 1..=20 {
                eventually("clients are served", || proxy.origin.calls() > 4 * round);
                proxy.configure(&format!("timeout = {}", 30 + round));
                proxy.post("/api/reload", json!({})).status(200);
            }
        });
        let outcome = reloads.join();
        is_over.store(true, Relaxed);
        outcome.unwrap();
    });
}

fn lasting(body: &str) -> Reply {
    ok(body).cc("max-age=60, stale-while-revalidate=3600")
}

#[test]
fn a_hung_upstream_does_not_starve_anothers_refreshes() {
    let (hung, gate) = (Origin::start(), Gate::new());
    let neighbour = format!("[upstreams.hung]\nurl = '{}'\nmount = '/hung'", hung.url());
    let rig = Rig::with(&format!("{neighbour}\n[refresh]\nworkers = 2\nqueue = 4"));
    hung.reply(lasting("v1"));
    let stuck: Vec<_> = (0..10).map(|n| format!("/hung/{n}")).collect();
    stuck.iter().chain([&"/".into()]).for_each(|path| rig.prime(path, lasting("v1")));
    rig.advance(61);
    hung.reply(lasting("v2").held(&gate));
    stuck.iter().for_each(|path| _ = rig.get(path).send().stale_hit());

    rig.origin.reply(lasting("v2"));
    rig.get("/").send().is(200, "v1").stale_hit();
    eventually("its refresh lands", || rig.get("/").send().text() == "v2");
    gate.open();
}

#[test]
fn queued_refreshes_count_against_the_budget() {
    let (rig, gate) = (Rig::with("[refresh]\nworkers = 1"), Gate::new());
    let paths: Vec<_> = (0..10).map(|n| format!("/{n}")).collect();
    paths.iter().for_each(|path| rig.prime(path, lasting("v1")));
    rig.advance(61);
    rig.origin.reply(lasting("v2").held(&gate));
    paths.iter().for_each(|path| _ = rig.get(path).header("x-big", "x".repeat(50_000)).send().stale_hit());
    assert!(rig.activity().memory > 500_000);
    gate.open();
    eventually("the memory is given back", || rig.activity().memory < 50_000);
}
