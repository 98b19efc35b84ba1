use serde_json::json;

use super::{Steered, rig_with, run};
use crate::support::{Gate, Origin, Reply, Rig, eventually, fresh, ok, status};

#[test]
fn urls_come_from_arguments_a_file_or_standard_input() {
    let rig = rig_with("ttl = '1m'");
    rig.origin.reply(ok("warm"));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("\u{feff}# pages\r\n/b\r\n\r\n{}\r\n", rig.url("/c?x=1"))).unwrap();
    let header = "-HAuthorization: Bearer ann";
    rig.cli(&["warm", "/a", "--file", file.path().to_str().unwrap(), header])
        .prints("3 stored, 0 already fresh");
    let ran = run(&["warm", header, "--admin", &rig.admin_addr().to_string()], &[], "/a\n/d");
    assert_eq!(ran.prints("1 stored, 1 already fresh, 0 failed.").err, "");
    for url in ["/a", "/b", "/c?x=1", "/d"] {
        rig.get(url).bearer("ann").send().is(200, "warm").hit();
    }
    rig.origin.was_called(4);
}

#[test]
fn a_failure_is_named_and_stops_no_other_url() {
    let rig = rig_with("ttl = '1m'");
    rig.origin.reply_with(|seen| if seen.target == "/bad" { status(503) } else { ok("") });
    let ran = rig.cli(&["warm", "/bad", "/good", "--json"]);
    let reply = ran.ends(1, "/bad: the upstream answered 503").json();
    assert_eq!(reply["results"][1], json!({ "url": "/good", "result": "stored" }));
    rig.cli(&["warm", "/good", "-X", "DELETE"]).ends(1, "never cached");
    rig.cli(&["warm", "/new", "urls.txt"]).ends(2, "URL 2: expected a path");
    rig.cli(&["warm"]).ends(2, "no URLs");
    rig.origin.was_called(2);
}

#[test]
fn a_body_is_keyed_as_curl_would_send_it() {
    let rig = rig_with("ttl = '1m'\nmethods = ['POST']");
    rig.origin.reply(ok("found"));
    rig.cli(&["warm", "/search", "-d", "q=1"]).prints("1 stored");
    let form = "application/x-www-form-urlencoded";
    rig.request("POST", "/search").header("Content-Type", form).body("q=1").send().hit();
    rig.cli(&["explain", "/search", "-d", "q=1"]).prints("A hit").prints("the body");
    rig.cli(&["explain", "/search", "-d", "q=2"]).prints("A miss");
}

#[test]
fn readiness_waits_until_each_warm_path_has_been_tried() {
    let (origin, gate) = (Origin::start(), Gate::new());
    let held = gate.clone();
    origin.reply_with(move |seen| if seen.target == "/slow" { status(503).held(&held) } else { fresh("v1") });
    let start = |flag: bool| {
        let upstream = format!("[upstreams.api]\nurl = '{}'\nwarm = ['/quick', '/slow']", origin.url());
        Rig::from_toml(&format!("{upstream}\n[admin]\nlisten = '127.0.0.1:0'\nready_after_warm = {flag}"))
    };
    let (waiting, eager) = (start(true), start(false));
    gate.reached_by(2);
    eager.admin("GET", "/readyz").send().is(200, "ready\n");
    waiting.admin("GET", "/readyz").send().is(503, "warming\n");
    waiting.admin("GET", "/healthz").send().status(200);
    waiting.cli(&["health"]).ends(1, "still warming");
    waiting.cli(&["stats"]).prints(", warming");

    gate.open();
    eventually("it is ready", || waiting.read("/api/stats")["ready"] == true);
    origin.reply(Reply::nothing().hang());
    waiting.post("/api/reload", "").status(200);
    waiting.admin("GET", "/readyz").send().is(200, "ready\n");
}
