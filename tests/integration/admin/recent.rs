use serde_json::{Value, json};

use super::instance::Instance;
use super::{Steered, mentions, rig_with};
use crate::support::{Request, Rig, fresh, ok};

fn requests(rig: &Rig, query: &str) -> Vec<Value> {
    rig.read(&format!("/api/recent?{query}"))["requests"].as_array().unwrap().clone()
}

fn row_of(rig: &Rig, request: Request) -> Value {
    request.send();
    rig.settle();
    requests(rig, "limit=1").remove(0)
}

#[test]
fn a_row_says_what_happened_then() {
    let rig = rig_with("ttl = 10");
    rig.origin.reply(ok("v1"));
    let first = row_of(&rig, rig.get("/prices/tea"));
    mentions(&first["advice"], "nothing was stored");
    let hit = row_of(&rig, rig.get("/prices/tea"));
    assert_eq!(json!([hit["reason"], hit["advice"], hit["upstream"]]), json!([null, null, "api"]));
    assert!(hit["entry"].is_string() && hit["entry"] == first["entry"], "{hit}");

    let other = row_of(&rig, rig.get("/prices/tea").bearer("hush"));
    assert_eq!(other["reason"], "another-caller");
    mentions(&other["advice"], "the header authorization differs");
    assert_eq!(rig.read(&format!("/api/entries/{}", other["entry"].as_str().unwrap()))["credentials"], true);
    rig.purge(json!({ "all": true }));
    assert_eq!(requests(&rig, "")[0]["advice"], other["advice"]);
    assert!(!rig.read("/api/recent").to_string().contains("hush"));
    mentions(&row_of(&rig, rig.get("/prices/tea").bearer("hush"))["advice"], "purged");
}

#[test]
fn each_kind_of_miss_has_its_reason() {
    let rig = rig_with("stale_if_error = 600\n[[upstreams.api.routes]]\npath = '/off'\ncache = false");
    let says = |request, reason: &str, advice: &str| {
        let row = row_of(&rig, request);
        assert_eq!(row["reason"], reason, "{row}");
        mentions(&row["advice"], advice);
        row
    };
    rig.prime("/vary", fresh("v1").header("Vary", "X-Kind"));
    says(rig.get("/vary").header("X-Kind", "b"), "vary-miss", "vary on x-kind");
    rig.prime("/strict", ok("v1").cc("max-age=1, must-revalidate").header("ETag", "\"1\""));
    rig.prime("/old", fresh("v1"));
    rig.advance(61);
    says(rig.get("/strict"), "must-revalidate", "override_origin");
    says(rig.get("/old"), "expired", "stale_while_revalidate");
    says(rig.get("/off"), "bypass", "cache = true");
    says(rig.request("DELETE", "/thing"), "write", "it is a write");
    rig.origin.reply(ok("v1").cc("no-store"));
    assert!(says(rig.get("/unstored"), "no-store", "override_origin")["entry"].is_null());
    rig.advance(61);
    rig.origin.go_down();
    says(rig.get("/old"), "failed", "Served stale");
    says(rig.get("/new"), "connection_refused", "answered 502");
}

#[test]
fn hits_push_no_miss_out_and_the_list_is_searched_and_paged() {
    let rig =
        Rig::from_toml("workers = 1\n[upstreams.api]\nurl = '{origin}'\n[admin]\nlisten = '127.0.0.1:0'");
    for url in ["/Needle/1?a=caf%C3%A9", "/hay"] {
        rig.prime(url, fresh("v1"));
    }
    for _ in 0..1050 {
        rig.get("/hay").send();
    }
    let urls = |query: &str| requests(&rig, query).iter().map(|it| it["url"].clone()).collect::<Vec<_>>();
    assert_eq!(urls("outcome=miss"), ["/hay", "/Needle/1?a=caf%C3%A9"]);
    assert_eq!([urls("q=needle/").len(), urls("q=caf%C3%A9").len(), urls("q=none").len()], [1, 1, 0]);
    assert_eq!([urls("").len(), urls("limit=1000").len(), urls("limit=5000").len()], [100, 1000, 1000]);
    let next = rig.read("/api/recent?outcome=miss&limit=1")["next"].as_str().unwrap().to_owned();
    assert_eq!(urls(&format!("outcome=miss&cursor={next}")), ["/Needle/1?a=caf%C3%A9"]);
    for (query, cause) in [("outcome=mis", "`outcome`"), ("limit=0", "`limit`"), ("cursor=x", "`cursor`")] {
        mentions(
            &rig.admin("GET", &format!("/api/recent?{query}")).send().status(400).json()["error"],
            cause,
        );
    }
}

#[test]
fn the_trace_id_of_a_valid_traceparent_is_listed_and_logged() {
    let id = "0af7651916cd43dd8448eb211c80319c";
    let mut proxy = Instance::start("", &["--access-log", "--log-format", "json"]);
    proxy.origin.reply(fresh("v1"));
    let cases = [
        (format!("00-{id}-b7ad6b7169203331-01"), json!(id)),
        (format!("00-{id}-b7ad6b7169203331-00"), json!(id)),
        (format!("01-{id}-b7ad6b7169203331-01-later"), json!(id)),
        (format!("00-{id}-b7ad6b7169203331-01-later"), json!(null)),
        (format!("ff-{id}-b7ad6b7169203331-01"), json!(null)),
        (format!("00-{id}-0000000000000000-01"), json!(null)),
        (format!("00-{}-b7ad6b7169203331-01", id.to_uppercase()), json!(null)),
        (format!("00-{}-b7ad6b7169203331-01", "0".repeat(32)), json!(null)),
    ];
    for (header, expected) in &cases {
        proxy.get("/").header("traceparent", header).send();
        assert_eq!(&proxy.read("/api/recent")["requests"][0]["trace_id"], expected, "{header}");
    }
    proxy.stop();
    let log = proxy.file("out");
    let logged = log.lines().map(|line| line.parse::<Value>().unwrap()["trace_id"].clone());
    assert!(logged.eq(cases.into_iter().map(|(_, expected)| expected)), "{log}");
}

#[test]
fn a_chunked_response_that_turns_out_too_large_says_so() {
    let rig = rig_with("[store]\nmax_object = '64KiB'");
    rig.origin.reply(fresh("x".repeat(300_000)).chunked());
    row_of(&rig, rig.get("/"));
    let row = row_of(&rig, rig.get("/"));
    assert_eq!(row["reason"], "too-large", "{row}");
    mentions(&rig.read("/api/stats")["reasons"][0]["reason"], "too-large");
}

#[test]
fn a_long_method_is_truncated() {
    let rig = rig_with("");
    rig.origin.reply(ok("v1"));
    assert_eq!(row_of(&rig, rig.request(&"M".repeat(1000), "/"))["method"], "M".repeat(32));
}
