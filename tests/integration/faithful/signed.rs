//! A signature may cover a request's range and conditions.

use crate::support::*;

const SIGNATURES: [(&str, &str); 7] = [
    ("Authorization", "AWS4-HMAC-SHA256 Signature=1f"),
    ("Authorization", "GOOG4-RSA-SHA256 Signature=1f"),
    ("Authorization", "SharedKeyLite account:1f"),
    ("Authorization", "hmac-sha256 1f"),
    ("Authorization", "Signature keyId=\"a\""),
    ("Signature", "sig1=:1f:"),
    ("Signature-Input", "sig1=(\"range\")"),
];

fn signed(rig: &Rig) -> Request {
    rig.get("/").header(SIGNATURES[0].0, SIGNATURES[0].1)
}

#[test]
fn a_signed_miss_goes_upstream_once_and_as_it_came() {
    let rig = Rig::with("ttl = '1m'");
    rig.origin.reply(status(206).header("Content-Range", "bytes 0-1/6").body("ab"));
    let conditions = [("Range", "bytes=0-1"), ("Range", "bytes=0-"), ("If-None-Match", "\"0\"")];
    let requests = SIGNATURES.map(|(name, value)| rig.get("/").header(name, value));
    for request in requests.into_iter().chain([rig.get("/?X-Amz-SignedHeaders=host%3Brange")]) {
        for (name, value) in conditions {
            let before = rig.origin.calls();
            request.clone().header(name, value).send().is(206, "ab");
            rig.settle();
            rig.origin.last().has(name, value);
            rig.origin.was_called(before + 1);
        }
    }
}

#[test]
fn a_signed_request_gets_none_of_our_validators() {
    for window in ["", "stale_while_revalidate = '1h'"] {
        let rig = Rig::with(&format!("ttl = '1m'\n{window}"));
        rig.origin.reply(ok("v1").header("ETag", "\"1\""));
        signed(&rig).send().stored();
        signed(&rig).header("Range", "bytes=0-0").send().is(206, "v").hit();
        rig.advance(61);
        signed(&rig).send().is(200, "v1");
        rig.settle();
        rig.origin.was_called(2);
        rig.origin.last().lacks("if-none-match");
    }
}

#[test]
fn no_refresh_is_made_from_a_signed_request_that_would_have_to_change() {
    let rig = Rig::with("ttl = '1m'\nstale_while_revalidate = '1h'");
    rig.origin.reply(ok("v1"));
    signed(&rig).send().stored();
    rig.advance(61);
    signed(&rig).header("Range", "bytes=0-0").send().is(206, "v").stale_hit();
    rig.request("HEAD", "/").header(SIGNATURES[0].0, SIGNATURES[0].1).send().stale_hit();
    rig.settle();
    rig.origin.was_called(1);
}

#[test]
fn the_response_to_a_signature_header_is_the_signers_unless_it_is_public() {
    for (directives, is_shared) in [("max-age=60", false), ("public, max-age=60", true)] {
        let rig = Rig::new();
        rig.origin.reply(ok("ann").cc(directives));
        let ann = || rig.get("/").header("Signature", "sig1=:1f:");
        ann().send().stored();
        ann().send().hit();
        assert_eq!(rig.get("/").send().says("hit"), is_shared, "{directives}");
    }
}
