use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde_json::{Value, json};

use super::{Steered, mentions, rig_with};
use crate::support::{Rig, fresh, ok, status};

#[track_caller]
fn route(rig: &Rig, pattern: &str) -> Value {
    let reply = rig.read("/api/routes");
    let found = reply["routes"].as_array().unwrap().iter().find(|route| route["pattern"] == pattern);
    found.unwrap_or_else(|| panic!("no {pattern} in {reply}")).clone()
}

#[track_caller]
fn counts(rig: &Rig, pattern: &str) -> Value {
    let route = route(rig, pattern);
    json!(["requests", "hits", "refetches", "changed", "suggested_ttl_seconds"].map(|field| &route[field]))
}

#[test]
fn a_ttl_is_suggested_by_how_often_refetches_find_a_change() {
    // Nothing is kept once it is stale, so each refetch is compared with an entry that has gone.
    let rig = rig_with("ttl = 59\nkeep = 0");
    let version = AtomicU64::new(0);
    rig.origin.reply_with(move |seen| match seen.target.as_str() {
        "/prices/7?x=1" => ok(version.fetch_add(1, Relaxed).to_string()),
        _ => ok("the same"),
    });
    let round = || {
        for url in ["/users/1", "/users/1", "/prices/7?x=1"] {
            rig.get(url).send();
            rig.settle();
        }
        rig.advance(60);
    };
    (0..3).for_each(|_| round());
    assert_eq!(counts(&rig, "/users/{id}"), json!([6, 3, 2, 0, null]));
    round();
    rig.get("/users/0b9e6f1c-3d2a-4c5b-8e7f-A1B2C3D4E5F6").send();
    assert_eq!(counts(&rig, "/users/{id}"), json!([9, 4, 3, 0, 120]));
    assert_eq!(counts(&rig, "/prices/{id}"), json!([4, 0, 3, 3, 5]));
    assert_eq!(
        route(&rig, "/users/{id}")["config"],
        "[[upstreams.api.routes]]\npath = \"/users/{id}\"\nttl = \"2m\"\n"
    );
    let pasted = rig_with(route(&rig, "/users/{id}")["config"].as_str().unwrap());
    assert!(pasted.explain(json!({ "url": "/users/9" }))["route"].is_string());
}

#[test]
fn a_304_is_a_refetch_with_no_change_and_an_error_is_none() {
    let rig = rig_with("stale_while_revalidate = '1h'");
    rig.prime("/a*b", fresh("v1").header("ETag", "\"1\""));
    for reply in [status(304), status(503), status(304), fresh("v2")] {
        rig.origin.reply(reply);
        rig.advance(61);
        rig.get("/a*b").send().stale_hit();
        rig.settle();
    }
    assert_eq!(counts(&rig, "/a*b"), json!([5, 4, 3, 1, 30]));

    let config = route(&rig, "/a*b")["config"].clone();
    mentions(&config, "override_origin = true");
    let pasted = rig_with(config.as_str().unwrap());
    assert!(pasted.explain(json!({ "url": "/a*b" }))["route"].is_string());
    assert!(pasted.explain(json!({ "url": "/axb" }))["route"].is_null());
}

#[test]
fn a_flood_of_patterns_is_bounded_and_spares_the_busy_ones() {
    let rig = rig_with("");
    rig.origin.reply(fresh("v1"));
    let busy = |url| (0..5).for_each(|_| _ = rig.get(url).send());
    busy("/early/1");
    for number in 0..600 {
        rig.get(&format!("/word-{number}")).send();
    }
    busy("/late/1");
    assert_eq!(rig.read("/api/routes")["routes"].as_array().unwrap().len(), 256);
    assert_eq!([&route(&rig, "/early/{id}")["requests"], &route(&rig, "/late/{id}")["requests"]], [5, 5]);
}

#[test]
fn a_suggested_override_leaves_other_paths_alone() {
    let rig = rig_with("");
    rig.origin.reply(fresh("v1"));
    for _ in 0..4 {
        rig.get("/users/1").send();
        rig.settle();
        rig.advance(61);
    }
    let pasted = rig_with(route(&rig, "/users/{id}")["config"].as_str().unwrap());
    let is_routed = |url| pasted.explain(json!({ "url": url }))["route"].is_string();
    assert_eq!(
        ["/users/27", "/users/b09e6f1c-3d2a-4c5b-8e7f-a1b2c3d4e5f6", "/users/me"].map(is_routed),
        [true, true, false]
    );
}

#[test]
fn a_pattern_that_lost_its_place_comes_back_when_its_entry_is_hot() {
    let rig = rig_with("");
    rig.prime("/hot", fresh("v1"));
    for number in 0..260 {
        rig.get(&format!("/word-{number}")).send();
    }
    assert!(!rig.read("/api/routes").to_string().contains("/hot"));
    for _ in 0..100 {
        rig.get("/hot").send().hit();
    }
    assert!(route(&rig, "/hot")["hits"].as_u64().unwrap() >= 50);
}
