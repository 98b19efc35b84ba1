//! `rewrite_body_urls`.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::support::*;

fn page(base: &str) -> String {
    format!(r#"{{ "url":  "{base}/a", "escaped": "{}\/b", "size": 1.50 }}"#, base.replace('/', r"\/"))
}

fn json(body: impl AsRef<[u8]>) -> Reply {
    fresh(body).header("Content-Type", "application/vnd.api+json").header("Content-Digest", "sum")
}

fn rig() -> Rig {
    Rig::with("mount = '/m'\nrewrite_body_urls = true")
}

#[test]
fn each_client_finds_its_own_host_in_reads_and_writes() {
    let rig = rig();
    let plain = page(&rig.origin.url());
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(plain.as_bytes()).unwrap();
    let compressed = json(encoder.finish().unwrap()).header("Content-Encoding", "gzip");
    let trickled = plain.as_bytes().chunks(3).fold(json("").chunked(), Reply::body);
    for reply in [json(&plain), compressed, trickled] {
        rig.origin.reply(reply);
        for (method, host, is_hit) in
            [("GET", "one:1", false), ("GET", "two", true), ("POST", "one:1", false)]
        {
            let response =
                rig.request(method, "/m/").header("Host", host).header("Accept-Encoding", "gzip").send();
            response
                .is(200, page(&format!("http://{host}/m")))
                .lacks("content-encoding")
                .lacks("content-digest");
            assert_eq!(response.says("hit"), is_hit);
        }
    }
}

#[test]
fn other_bodies_and_other_upstreams_are_left_alone() {
    let rig = rig();
    let body = page(&rig.origin.url());
    rig.origin.reply(fresh(&body).header("Content-Type", "text/plain"));
    rig.get("/m/").send().is(200, &body);

    let rig = Rig::new();
    let body = page(&rig.origin.url());
    rig.origin.reply(json(&body));
    rig.get("/").send().is(200, &body).has("content-digest", "sum");
}

#[test]
fn a_range_gets_the_whole_rewritten_body() {
    let rig = rig();
    let body = page(&rig.origin.url());
    rig.origin.reply_with(move |seen| match seen.header("range").as_str() {
        "" => json(&body),
        _ => status(206)
            .header("Content-Type", "application/json")
            .header("Content-Range", "bytes 0-0/99")
            .body("{"),
    });
    for _ in 0..2 {
        rig.get("/m/").header("Range", "bytes=0-0").send().is(200, page(&rig.url("/m")));
    }
    rig.request("HEAD", "/m/").send().hit().lacks("content-length");
}
