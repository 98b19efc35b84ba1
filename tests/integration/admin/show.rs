//! One entry by its id, through the API and `staleway show`.

use std::io::Write;

use serde_json::json;

use super::{Steered, mentions, rig_with};
use crate::support::{Rig, fresh, ok};

fn showing(keys: &str) -> Rig {
    Rig::with(&format!("{keys}\n[admin]\nlisten = '127.0.0.1:0'\nshow_bodies = true"))
}

fn ids(rig: &Rig, query: &str) -> Vec<String> {
    let page = rig.read(&format!("/api/entries?{query}"));
    page["entries"].as_array().unwrap().iter().map(|entry| entry["id"].as_str().unwrap().into()).collect()
}

#[test]
fn an_id_names_that_very_entry_also_after_a_restart() {
    let disk = tempfile::tempdir().unwrap();
    let mut rig =
        showing(&format!("ttl = 60\nmethods = ['GET', 'POST']\n[store]\ndisk.path = {:?}", disk.path()));
    rig.origin.reply_with(|seen| ok(format!("{} {}", seen.method, seen.header("authorization").len())));
    for request in [rig.get("/a"), rig.get("/a").bearer("x"), rig.request("POST", "/a").body("q")] {
        request.send().stored();
    }
    rig.settle();
    for _ in 0..2 {
        crate::support::eventually("all are listed", || ids(&rig, "").len() == 3);
        let mut found = Vec::new();
        for listed in rig.read("/api/entries")["entries"].as_array().unwrap() {
            let path = format!("/api/entries/{}", listed["id"].as_str().unwrap());
            let entry = rig.read(&path);
            assert_eq!([&entry["id"], &entry["method"]], [&listed["id"], &listed["method"]]);
            let body = rig.admin("GET", &format!("{path}/body")).send().text();
            found.push(format!("{} {} {body}", entry["method"].as_str().unwrap(), entry["credentials"]));
        }
        found.sort();
        assert_eq!(found, ["GET false GET 0", "GET true GET 8", "POST false POST 0"]);
        rig.restart();
    }
    for id in ["nonsense", &format!("{}-0", "1".repeat(32))] {
        rig.admin("GET", &format!("/api/entries/{id}")).send().status(404);
    }
}

#[test]
fn headers_and_bodies_are_shown_only_where_allowed() {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(b"<script>1</script>").unwrap();
    let reply =
        fresh(gzip.finish().unwrap()).header("Content-Encoding", "gzip").header("Content-Type", "text/html");
    let (open, closed) = (showing(""), rig_with(""));
    for rig in [&open, &closed] {
        rig.prime("/page", reply.clone());
    }
    let path = format!("/api/entries/{}", ids(&open, "")[0]);
    let body = open.admin("GET", &format!("{path}/body")).send();
    body.is(200, "<script>1</script>").has("content-disposition", "attachment");
    body.has("content-type", "application/octet-stream").has("x-content-type-options", "nosniff");
    let headers = open.read(&format!("{path}/headers"));
    assert!(
        headers["headers"]
            .as_array()
            .unwrap()
            .contains(&json!({ "name": "content-type", "value": "text/html" }))
    );
    assert_eq!(open.cli(&["show", "/page", "--body"]).out, "<script>1</script>");
    open.cli(&["show", "/page", "--headers"]).prints("content-type: text/html");

    for part in ["headers", "body"] {
        let refusal = closed.admin("GET", &format!("/api/entries/{}/{part}", ids(&closed, "")[0])).send();
        mentions(&refusal.status(403).json()["error"], "admin.show_bodies");
        closed.cli(&["show", "/page", &format!("--{part}")]).ends(1, "admin.show_bodies");
    }
}

#[test]
fn show_takes_a_url_or_an_id_and_asks_where_a_url_has_several_entries() {
    let rig = rig_with("ttl = 60");
    rig.origin.reply(ok("v1"));
    for (url, caller) in [("/one", "a"), ("/two", "a"), ("/two", "b")] {
        rig.get(url).bearer(caller).send().stored();
    }
    rig.settle();
    rig.cli(&["show", "/one"]).prints("request GET /one, with credentials").prints("fresh, status 200");
    let two = ids(&rig, "q=TWO");
    rig.cli(&["show", "/two"]).ends(2, &two[0]).ends(2, &two[1]);
    assert_eq!(rig.cli(&["show", &two[1], "--json"]).json()["id"], two[1]);
    rig.cli(&["show", "/two", "-H", "Authorization: Bearer a"]).prints("GET /two");
    rig.cli(&["show", "/one", "-H", "Authorization: Bearer b"]).ends(1, "no entry");
    rig.cli(&["show", "/none"]).ends(1, "nothing is stored");
}

#[test]
fn a_search_reaches_past_a_thousand_entries() {
    let rig = rig_with("");
    rig.origin.reply(fresh(""));
    let urls: Vec<_> = (0..1010).map(|number| format!("/{number:04}?n={}", number % 505)).collect();
    rig.post("/api/warm", json!({ "urls": urls })).status(200);
    assert_eq!(rig.urls("q=n%3D504"), ["/0504?n=504", "/1009?n=504"]);
    assert_eq!(rig.urls("q=n%3D504&prefix=/1"), ["/1009?n=504"]);
}

#[test]
fn a_purge_by_entry_spares_other_upstreams_and_says_when_it_covers_later_pages() {
    let upstream =
        |name: &str| format!("[upstreams.{name}]\nurl = '{{origin}}'\nhost = '{name}.test'\nttl = 60\n");
    let pages = "[[upstreams.a.routes]]\npath = '/list'\npages = { param = 'page' }\n";
    let rig =
        Rig::from_toml(&format!("{}{pages}{}[admin]\nlisten = '127.0.0.1:0'", upstream("a"), upstream("b")));
    rig.origin.reply(ok("[]"));
    for (host, url) in [("a.test", "/list"), ("a.test", "/list?page=2"), ("b.test", "/list")] {
        rig.get(url).header("Host", host).send().stored();
    }
    rig.settle();
    let entries: Vec<_> = ids(&rig, "").iter().map(|id| rig.read(&format!("/api/entries/{id}"))).collect();
    let first_pages: Vec<_> = entries.iter().filter(|entry| entry["is_first_page"] == true).collect();
    let [first] = first_pages[..] else { panic!("{entries:?}") };
    assert_eq!(rig.purge(json!({ "entry": first["id"] })), 2);
    assert_eq!(rig.read("/api/entries")["entries"][0]["upstream"], "b");
    rig.post("/api/purge", json!({ "entry": first["id"] })).status(404);
}
