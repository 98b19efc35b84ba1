//! Credentials that state their own end.

use std::time::UNIX_EPOCH;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::support::{Rig, ok, status};

const LONG: &str = "ttl = '1h'\nstale_if_error = '1d'\n";

fn in_ten_seconds(rig: &Rig) -> u64 {
    rig.time(10).duration_since(UNIX_EPOCH).unwrap().as_secs()
}

fn jwt(rig: &Rig) -> String {
    format!("e30.{}.c2ln", URL_SAFE_NO_PAD.encode(format!(r#"{{"exp":{}}}"#, in_ten_seconds(rig))))
}

#[test]
fn an_expired_credential_gets_no_hit_and_no_stale_copy() {
    let rig = Rig::with(LONG);
    let presigned = rig.get(&format!("/file?Expires={}&Signature=s", in_ten_seconds(&rig)));
    let requests = [rig.get("/me").bearer(&jwt(&rig)), presigned];
    rig.origin.reply(ok("v1"));
    requests.iter().for_each(|request| _ = request.clone().send().stored());
    rig.advance(8);
    requests.iter().for_each(|request| _ = request.clone().send().hit());
    rig.advance(2);
    for code in [503, 401] {
        rig.origin.reply(status(code));
        requests.iter().for_each(|request| _ = request.clone().send().status(code));
    }
}

#[test]
fn it_still_gets_what_a_request_without_it_would() {
    let public = || ok("v1").cc("public, max-age=600");
    for (keys, reply, is_hit) in [
        ("", public(), true),
        ("ttl = '1h'\nsharing = 'everyone'", ok("v1"), true),
        ("", public().header("Vary", "Authorization"), false),
        ("key_headers = 'Authorization'", public(), false),
    ] {
        let rig = Rig::with(keys);
        let request = rig.get("/").bearer(&jwt(&rig));
        rig.origin.reply(reply);
        request.clone().send().stored();
        rig.advance(10);
        assert_eq!(request.send().says("hit"), is_hit, "{keys}");
    }
}

#[test]
fn a_late_end_does_not_lengthen_a_lifetime() {
    let rig = Rig::with("ttl = 2");
    let request = rig.get("/").bearer(&jwt(&rig));
    rig.origin.reply(ok("v1"));
    request.clone().send().stored();
    rig.advance(3);
    request.send().forwarded();
}
