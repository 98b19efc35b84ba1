//! One stored copy for clients that accept different codings.

use std::io::Write;

use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder, ZlibEncoder};

use crate::support::*;

const TEXT: &str = "the same words, whatever the coding";

fn gzip() -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(TEXT.as_bytes()).and_then(|()| encoder.finish()).expect("gzip")
}

fn deflate() -> Vec<u8> {
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(TEXT.as_bytes()).and_then(|()| encoder.finish()).expect("deflate")
}

fn coded(coding: &str, body: &[u8]) -> Reply {
    fresh(body).header("Content-Encoding", coding).header("ETag", "\"1\"")
}

fn primed(coding: &str, body: &[u8]) -> Rig {
    let rig = Rig::new();
    rig.origin.reply(coded(coding, body).header("Vary", "Accept-Encoding"));
    rig.get("/").header("Accept-Encoding", "deflate, gzip").send().is(200, body).stored();
    rig.origin.last().has("accept-encoding", "deflate, gzip");
    rig
}

#[test]
fn any_client_that_accepts_the_coding_gets_the_stored_bytes() {
    let rig = primed("gzip", &gzip());
    for accepted in ["gzip", "br, GZIP;q=0.5", "*"] {
        rig.get("/")
            .header("Accept-Encoding", accepted)
            .send()
            .is(200, gzip())
            .hit()
            .has("content-encoding", "gzip");
    }
}

#[test]
fn any_other_client_gets_them_decoded() {
    for (coding, body) in [("gzip", gzip()), ("deflate", deflate())] {
        let rig = primed(coding, &body);
        rig.get("/").send().is(200, TEXT).hit().lacks("content-encoding");
        for accepted in ["identity", "br", "", "*, gzip;q=0, deflate;q=0"] {
            rig.get("/")
                .header("Accept-Encoding", accepted)
                .send()
                .is(200, TEXT)
                .hit()
                .lacks("content-encoding");
        }
    }
}

#[test]
fn what_browsers_forgive_is_decoded() {
    let raw = |level| {
        let mut encoder = DeflateEncoder::new(Vec::new(), level);
        encoder.write_all(TEXT.as_bytes()).and_then(|()| encoder.finish()).expect("deflate")
    };
    for (coding, body, text) in [
        ("deflate", raw(Compression::best()), TEXT),
        ("deflate", raw(Compression::none()), TEXT),
        ("deflate", [deflate(), b"\r\n".into()].concat(), TEXT),
        ("gzip", [gzip(), vec![0; 40]].concat(), TEXT),
        ("gzip", [gzip(), gzip(), b"\n".into()].concat(), &TEXT.repeat(2)),
        ("gzip", Vec::new(), ""),
    ] {
        primed(coding, &body).get("/").send().is(200, text).hit();
        let rig = Rig::new();
        rig.origin.reply(body.chunks(1).fold(coded(coding, b"").chunked(), Reply::body));
        rig.get("/").send().is(200, text);
    }
}

#[test]
fn decoded_bytes_do_not_pass_for_the_stored_ones() {
    let rig = primed("gzip", &gzip());
    assert_ne!(rig.get("/").send().header("etag"), "\"1\"");
    let ranged = rig.get("/").header("Range", "bytes=0-2").send();
    ranged.is(ranged.status, if ranged.status == 206 { "the" } else { TEXT }).lacks("content-encoding");
    assert_ne!(rig.request("HEAD", "/").send().header("content-length"), gzip().len().to_string());
}

#[test]
fn an_origin_that_forgets_vary_still_surprises_nobody() {
    let rig = Rig::new();
    rig.origin.reply(coded("gzip", &gzip()));
    rig.get("/").header("Accept-Encoding", "gzip").send().stored();
    rig.get("/").header("Accept-Encoding", "identity").send().is(200, TEXT).lacks("content-encoding");
}

#[test]
fn a_waiter_gets_the_coding_that_it_asked_for() {
    let (rig, gate) = (Rig::new(), Gate::new());
    rig.origin.reply(coded("gzip", &gzip()).header("Vary", "Accept-Encoding").held(&gate));
    let [coded, plain] = rig.queue_up([rig.get("/").header("Accept-Encoding", "gzip"), rig.get("/")]);
    gate.open();
    coded.finish().is(200, gzip());
    plain.finish().is(200, TEXT).lacks("content-encoding");
    rig.origin.was_called(1);
}

#[test]
fn a_coding_that_cannot_be_decoded_is_a_miss_for_others() {
    let rig = Rig::new();
    rig.origin.reply(coded("exotic", b"???").header("Vary", "Accept-Encoding"));
    rig.get("/").header("Accept-Encoding", "exotic").send().is(200, "???");
    rig.origin.reply(fresh(TEXT).header("Vary", "Accept-Encoding"));
    rig.get("/").send().is(200, TEXT).forwarded();
}

#[test]
fn a_corrupt_copy_never_decodes_to_a_whole_response() {
    primed("gzip", &gzip()[..20]).get("/").start().breaks_off();
    primed("gzip", &[&gzip(), &gzip()[..20]].concat()).get("/").start().breaks_off();
    primed("deflate", &deflate()[2..12]).get("/").start().breaks_off();
}

#[test]
fn an_unasked_coding_stays_where_the_bytes_can_be_verified() {
    for digest in
        ["Content-Digest", "Repr-Digest", "Digest", "Content-MD5", "x-amz-checksum-crc32", "x-goog-hash"]
    {
        let rig = Rig::new();
        rig.origin.reply(coded("gzip", &gzip()).header(digest, "sum"));
        rig.get("/").send().is(200, gzip()).stored();
        rig.get("/").send().is(200, gzip()).hit().has(digest, "sum").has("etag", "\"1\"");

        rig.advance(61);
        rig.origin.reply(status(304).cc("max-age=60"));
        rig.get("/").header("Accept-Encoding", "gzip").send().is(200, gzip());
        rig.origin.reply(ok(gzip()).header("Content-Encoding", "gzip").header(digest, "sum").cc("no-store"));
        rig.get("/").send().is(200, gzip());
        rig.get("/other").send().is(200, gzip()).not_stored();
    }
    let rig = Rig::new();
    rig.origin.reply(coded("gzip", &gzip()));
    rig.get("/").send().is(200, TEXT);
    rig.get("/").header("Signature", "sig1=:x:").send().is(200, gzip()).hit();
}

#[test]
fn a_decoded_body_loses_its_checksums() {
    let rig = Rig::new();
    rig.origin.reply(coded("gzip", &gzip()).header("Vary", "Accept-Encoding").header("x-goog-hash", "sum"));
    rig.get("/").header("Accept-Encoding", "gzip").send().stored();
    rig.get("/").send().is(200, TEXT).hit().lacks("x-goog-hash");
    rig.advance(61);
    rig.origin.reply(status(304));
    rig.get("/").send().is(200, TEXT).lacks("x-goog-hash");
}

#[test]
fn a_checksummed_object_is_not_decoded_because_an_earlier_client_accepted_its_coding() {
    let rig = Rig::new();
    rig.origin.reply(coded("gzip", &gzip()).header("x-amz-checksum-crc32", "sum"));
    rig.get("/").header("Accept-Encoding", "gzip").send().stored();
    rig.get("/").header("Accept-Encoding", "identity").send().is(200, gzip());
}

#[test]
fn only_a_tag_that_was_weakened_here_is_restored_in_if_match() {
    let sent = |rig: &Rig, target, tags| {
        rig.origin.reply(status(204));
        rig.request("PUT", target).header("If-Match", tags).send().status(204);
        rig.origin.last().header("if-match")
    };
    let rig = primed("gzip", &gzip());
    assert_eq!(sent(&rig, "/", "W/\"1\""), "\"1\"", "the entry shows that the tag is strong");

    let rig = primed("gzip", &gzip());
    rig.get("/").send().has("etag", "W/\"1\"");
    for _ in 0..2 {
        assert_eq!(sent(&rig, "/", "W/\"0\", W/\"1\""), "W/\"0\", \"1\"");
    }
    assert_eq!(sent(&rig, "/other", "W/\"1\""), "W/\"1\"");
}
