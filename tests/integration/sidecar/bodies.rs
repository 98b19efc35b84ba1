//! Keys from bodies, `query_round`, and the `prometheus` preset.

use serde_json::json as value;

use super::{is_cached, is_never_cached, json, post, post_form};
use crate::admin::Steered;
use crate::support::*;

fn reading_posts(keys: &str) -> Rig {
    let rig =
        Rig::with(&format!("ttl = '1m'\nmethods = ['GET', 'POST']\n{keys}\n[admin]\nlisten = '127.0.0.1:0'"));
    rig.origin.reply(json("{}"));
    rig
}

#[test]
fn selected_fields_make_the_key_and_the_upstream_gets_the_body_as_sent() {
    let rig = reading_posts("body_ignore = ['/meta', 'nonce']");
    for padding in [0, 100_000] {
        let text = "x".repeat(padding);
        let sent = format!(r#"{{ "q": "{text}", "nonce": 1, "meta": {{"at": 1}} }}"#);
        is_cached(&rig, post(&rig, "/", &sent));
        assert_eq!(rig.origin.last().body, sent.as_bytes());
        post(&rig, "/", &format!(r#"{{"nonce":2,"q":"{text}"}}"#)).send().hit();
        is_cached(&rig, post(&rig, "/", &format!(r#"{{"q":"{text}","meta":{{"token":1}}}}"#)));
        is_cached(&rig, post(&rig, "/", &format!(r#"{{"q":"{text}","nonce":1,"nonce":2}}"#)));
    }
    is_cached(&rig, post_form(&rig, "/", "a=1&b=2&nonce=1"));
    post_form(&rig, "/", "b=2&a=1").send().hit();
    let multipart = |boundary: &str| {
        let body = format!(
            "--{boundary}\r\nContent-Disposition: form-data; name=\"a\"\r\n\r\n1\r\n--{boundary}--\r\n"
        );
        rig.request("POST", "/")
            .header("Content-Type", format!("multipart/form-data; boundary={boundary}"))
            .body(body)
    };
    is_cached(&rig, multipart("one"));
    multipart("two").send().hit();
}

#[test]
fn a_time_is_rounded_in_a_multipart_form_and_json_is_read_under_curls_type() {
    let rig = reading_posts("body_sort = true\nquery_round = { at = '1m' }");
    let at = |time: u32| {
        let body = format!("--b\r\nContent-Disposition: form-data; name=\"at\"\r\n\r\n{time}\r\n--b--\r\n");
        rig.request("POST", "/").header("Content-Type", "multipart/form-data; boundary=b").body(body)
    };
    is_cached(&rig, at(1_700_000_040));
    at(1_700_000_099).send().hit();
    is_cached(&rig, at(1_700_000_100));
    is_cached(&rig, post_form(&rig, "/", r#"{"a":1,"b":2}"#));
    post_form(&rig, "/", r#"{"b":2, "a":1}"#).send().hit();
}

#[test]
fn explain_and_stats_name_what_differs_and_the_setting() {
    let rig = reading_posts("routes = [{ path = '/write', methods = ['GET'] }]");
    is_cached(&rig, post(&rig, "/", r#"{"a":1,"meta":{"id":1}}"#));
    let why = |body: &str| {
        rig.explain(value!({ "url": "/", "method": "POST", "headers": ["Content-Type: application/json"], "body": body }))
    };
    assert_eq!(why(r#"{"meta":{"id":1}, "a":1}"#)["setting"], "body_sort");
    let other_id = r#"{"a":1,"meta":{"id":2}}"#;
    assert_eq!(
        (&why(other_id)["field"], &why(other_id)["setting"]),
        (&value!("/meta/id"), &value!("body_ignore"))
    );
    post(&rig, "/", other_id).send();
    post(&rig, "/write", "{}").send();
    let stats = rig.read("/api/stats").to_string();
    assert!(
        stats.contains("body field /meta/id differs") && stats.contains("add the method to methods"),
        "{stats}"
    );
}

#[test]
fn a_cursor_in_a_json_body_is_refreshed_with_its_list() {
    let rig = reading_posts("stale_while_revalidate = '1h'\npages = { param = 'page', next = '/next' }");
    let serve = |version: u32| {
        rig.origin.reply_with(move |seen| {
            let page = &serde_json::from_slice::<serde_json::Value>(&seen.body).unwrap()["page"];
            json(
                &value!({ "version": version, "page": page, "next": page.is_null().then_some(version) })
                    .to_string(),
            )
        });
    };
    serve(1);
    is_cached(&rig, post(&rig, "/", r#"{"q":"a"}"#));
    is_cached(&rig, post(&rig, "/", r#"{"page": 1, "q": "a"}"#));
    serve(2);
    rig.advance(61);
    post(&rig, "/", r#"{"q":"a"}"#).send().stale_hit();
    rig.settle();
    assert_eq!(post(&rig, "/", r#"{"page": 2, "q": "a"}"#).send().hit().json()["page"], 2);
}

#[test]
fn a_post_can_be_kept_warm() {
    let mut rig = Rig::with("preset = 'slack'");
    rig.origin.reply(json(r#"{"ok":true}"#));
    let item = "{ path = '/api/users.info', method = 'POST', body = 'user=U1', content_type = 'application/x-www-form-urlencoded' }";
    rig.toml = rig
        .toml
        .replace("[admin]", &format!("warm = [{item}]\nwarm_headers.Authorization = 'Bearer a'\n[admin]"));
    rig.restart();
    eventually("the item is warmed", || rig.origin.calls() == 1);
    rig.settle();
    post_form(&rig, "/api/users.info", "user=U1").bearer("a").send().hit();
}

#[test]
fn prometheus_queries_share_a_step_of_time_and_nothing_else_is_cached() {
    let rig = Rig::with("preset = 'prometheus'");
    rig.origin.reply(json(r#"{"status":"success"}"#).cc("max-age=60"));
    is_cached(&rig, post_form(&rig, "/api/v1/query", "query=up&time=1700000011.5").header("X-Panel-Id", 1));
    assert_eq!(rig.origin.last().body, b"query=up&time=1700000011.5");
    post_form(&rig, "/api/v1/query", "time=1700000024&query=up").header("X-Panel-Id", 2).send().hit();
    is_cached(&rig, post_form(&rig, "/api/v1/query", "query=up&time=1700000025"));
    is_cached(
        &rig,
        post_form(&rig, "/api/v1/query", "query=up&time=1700000025").header("X-Scope-OrgID", "a"),
    );
    let range =
        |end: &str| rig.get(&format!("/prometheus/api/v1/query_range?query=up&end=2023-11-14T22:13:{end}Z"));
    is_cached(&rig, range("31"));
    range("44.9").send().hit();
    is_never_cached(&rig, post_form(&rig, "/api/v1/admin/tsdb/snapshot", "a=1"));
    is_never_cached(&rig, rig.request("POST", "/api/v1/write").body("samples"));
}
