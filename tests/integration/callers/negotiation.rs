//! Under a lifetime from the config, a response varies on `Accept`, `Accept-Language` and `Origin`.

use super::{TTL, echo};
use crate::support::{Gate, Rig, fresh, ok, status};

const HEADERS: [&str; 3] = ["accept", "accept-language", "origin"];

#[test]
fn each_value_has_its_own_copy_also_after_a_restart() {
    for header in HEADERS {
        let directory = tempfile::tempdir().unwrap();
        let mut rig = Rig::with(&format!("{TTL}[store.disk]\npath = '{}'", directory.path().display()));
        echo(&rig, header);
        rig.get("/").send().is(200, "").stored();
        for value in ["a", "b"] {
            rig.get("/").header(header, value).send().is(200, value).stored().marked("fwd=vary-miss");
        }
        rig.restart();
        rig.get("/").header(header, "a").send().is(200, "a").hit();
        rig.get("/").header("Accept", "*/*").header("Accept-Language", "*").send().is(200, "").hit();
    }
}

#[test]
fn it_is_off_for_an_ignored_header_and_for_the_origins_own_lifetime() {
    for header in HEADERS {
        for (keys, reply) in
            [(format!("{TTL}ignore_headers = '{header}'"), ok("v1")), (TTL.into(), fresh("v1"))]
        {
            let rig = Rig::with(&keys);
            rig.prime("/", reply);
            rig.get("/").header(header, "other").send().hit();
        }
    }
}

#[test]
fn a_waiter_with_another_preference_fetches_for_itself() {
    let rig = Rig::with(TTL);
    let gate = Gate::new();
    let held = gate.clone();
    rig.origin.reply_with(move |seen| ok(seen.header("accept")).held(&held));
    let waiting = rig.queue_up(["text/html", "a/json"].map(|it| rig.get("/").header("Accept", it)));
    gate.open();
    assert_eq!(waiting.map(|it| it.finish().text()), ["text/html", "a/json"]);
}

#[test]
fn a_copy_with_no_preference_answers_those_whose_first_choice_it_is_and_outlasts_their_refresh() {
    let rig = Rig::with(&format!("{TTL}stale_if_error = '1h'"));
    let json =
        ok("v1").header("Content-Type", "application/json; charset=utf-8").header("Content-Language", "en");
    rig.prime("/", json.header("Access-Control-Allow-Origin", "*"));
    let picky =
        || rig.get("/").header("Accept", "application/json, */*").header("Accept-Language", "de;q=0.5, EN");
    picky().header("Origin", "http://app.test").send().hit();
    rig.get("/").header("Accept", "application/json;version=2").send().stored();
    rig.get("/").header("Accept-Language", "de, en").send().stored();
    rig.advance(61);
    picky().send().stored();
    rig.origin.reply(status(503));
    rig.get("/").send().is(200, "v1").rescued();
}

#[test]
fn a_404_also_removes_the_older_copy_that_would_answer_in_its_place() {
    let rig = Rig::with(&format!("{TTL}stale_if_error = '1h'"));
    rig.prime("/", ok("v1").header("Content-Type", "a/b"));
    rig.advance(1);
    let picky = || rig.get("/").header("Accept", "a/b");
    picky().cc("no-cache").send().stored();
    rig.origin.reply(status(404));
    picky().cc("no-cache").send().status(404);
    picky().send().status(404);
}

#[test]
fn a_stale_window_from_the_config_negotiates_too() {
    let rig = Rig::with("stale_while_revalidate = '1h'");
    rig.origin.reply_with(|seen| ok(seen.header("accept")).cc("max-age=0").header("etag", "\"1\""));
    for accept in ["text/html", "application/json"] {
        rig.get("/").header("accept", accept).send().is(200, accept).stored();
    }
}
