//! Retries, failover and refreshes, where they meet pauses and limits.

use crate::support::{Origin, Rig, eventually, fresh, status};

#[test]
fn a_client_with_a_copy_does_not_wait_out_a_retry_after() {
    let rig = Rig::with("stale_if_error = '1h'\nretries = 2");
    rig.prime("/", fresh("v1"));
    rig.advance(61);
    let before = rig.origin.calls();
    rig.origin.reply(status(503).header("retry-after", 5));
    rig.get("/").send().is(200, "v1");
    assert_eq!(rig.origin.calls(), before + 1);
}

#[test]
fn a_retry_after_holds_although_another_url_gave_the_last_error() {
    let fallback = Origin::start();
    let rig = Rig::with(&format!("retries = 3\nfallbacks = ['{}']", fallback.url()));
    rig.origin.reply(status(429).header("retry-after", 600));
    fallback.reply(status(503));
    rig.get("/").send().status(503);
    rig.origin.was_called(1);
}

#[test]
fn refreshes_that_wait_for_their_route_leave_room_for_others() {
    let route = "[[upstreams.api.routes]]\npath = '/search/*'\nrate_limit = '20/h'";
    let rig = Rig::with(&format!("stale_while_revalidate = '1h'\n{route}"));
    rig.origin.reply(fresh("v1"));
    let targets: Vec<String> =
        (0..20).map(|number| format!("/search/{number}")).chain(["/other".into()]).collect();
    for target in &targets {
        rig.get(target).send().stored();
    }
    rig.advance(61);
    rig.origin.reply(fresh("v2"));
    for target in &targets {
        rig.get(target).send().stale_hit();
    }
    eventually("the other route is refreshed", || rig.get("/other").send().text() == "v2");
}
