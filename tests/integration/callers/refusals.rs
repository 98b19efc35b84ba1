//! What a caller loses when the upstream refuses it.

use serde_json::json;

use crate::admin::Steered;
use crate::support::{Rig, ok, status};

const LIST: &str =
    "ttl = '1m'\nstale_if_error = '1d'\ndenied_when = { json = '/error', equals = 'revoked' }\n";

fn is_cached(rig: &Rig, caller: &str, target: &str) -> bool {
    rig.get(target).bearer(caller).cc("only-if-cached").send().status == 200
}

#[test]
fn the_later_pages_go_with_the_first_for_that_caller_alone() {
    for refusal in [status(401), status(403), ok(r#"{"error":"revoked"}"#)] {
        let rig = Rig::with(&format!(
            "{LIST}pages = {{ param = 'cursor', next = '/next' }}\n[admin]\nlisten = '127.0.0.1:0'"
        ));
        // No stored page leads to the last one.
        let pages = ["/list?a=1", "/list?cursor=1&a=1", "/list?a=1&cursor=old"];
        rig.origin.reply(ok(r#"{"next":"1"}"#));
        for caller in ["ann", "bob"] {
            for target in pages.iter().chain(&["/list?a=2&cursor=1"]) {
                rig.get(target).bearer(caller).send().stored();
            }
        }
        rig.origin.reply(refusal);
        rig.get(pages[0]).bearer("ann").cc("no-cache").send().not_stored();
        assert_eq!(pages.map(|page| is_cached(&rig, "ann", page)), [false; 3]);
        assert_eq!(pages.map(|page| is_cached(&rig, "bob", page)), [true; 3]);
        assert!(is_cached(&rig, "ann", "/list?a=2&cursor=1"), "another list");
        assert_eq!(rig.purge(json!({ "all": true })), 5);
    }
}

#[test]
fn so_does_a_page_that_a_link_led_to_under_another_path() {
    let rig = Rig::with(&format!("{LIST}pages = {{ param = 'page' }}"));
    rig.origin.reply(ok("[]").header("Link", "</repositories/7/issues?page=2>; rel=next"));
    for target in ["/repos/a/b/issues", "/repositories/7/issues?page=2"] {
        rig.get(target).bearer("ann").send().stored();
    }
    rig.origin.reply(status(401));
    rig.get("/repos/a/b/issues").bearer("ann").cc("no-cache").send().status(401);
    assert!(!is_cached(&rig, "ann", "/repositories/7/issues?page=2"));
}

#[test]
fn every_negotiated_form_goes() {
    let rig = Rig::with(LIST);
    let read = |accept| rig.get("/").bearer("ann").header("Accept", accept);
    rig.origin.reply(ok("{}"));
    read("a/b").send().stored();
    read("c/d").send().stored();
    rig.origin.reply(status(401));
    read("a/b").cc("no-cache").send().status(401);
    read("c/d").send().status(401);
}

#[test]
fn the_refusal_of_a_request_that_bypasses_the_cache_counts_too() {
    let rig = Rig::with(LIST);
    rig.origin.reply(ok("{}"));
    rig.get("/").bearer("ann").send().stored();
    rig.origin.reply(status(401));
    rig.get("/").bearer("ann").cc("no-store").send().status(401);
    assert!(!is_cached(&rig, "ann", "/"));
}
