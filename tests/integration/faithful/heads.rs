//! Reason phrases, the letter case of header names, and clients that half-close.

use crate::support::*;

#[test]
fn a_forwarded_response_keeps_its_reason_phrase() {
    let rig = Rig::new();
    for reply in
        [status(403), status(503), fresh("whole"), fresh("streamed").chunked(), ok("").cc("no-store")]
    {
        rig.origin.reply(reply);
        for request in [rig.get("/"), rig.get("/").cc("no-store"), rig.request("POST", "/")] {
            assert_eq!(request.send().reason, "Scripted");
        }
    }
    rig.origin.reply(fresh("whole"));
    assert_eq!(rig.get("/part").header("Range", "bytes=0-").send().reason, "Partial Content");
}

#[test]
fn header_names_keep_their_case_where_that_is_asked_for() {
    for (keeps, sent, fetched, stored) in [
        (true, "SOAPAction", "X-DEVICE-id", "X-Device-Id"),
        (false, "soapaction", "x-device-id", "x-device-id"),
    ] {
        let rig =
            Rig::from_toml(&format!("preserve_header_case = {keeps}\n[upstreams.api]\nurl = '{{origin}}'"));
        let has = |lines: &[(String, String)], name| lines.iter().any(|(own, _)| own == name);
        rig.origin.reply(fresh("v1").header("X-DEVICE-id", 1));
        for method in ["POST", "GET"] {
            let response = rig.request(method, "/").header("SOAPAction", "set").send();
            assert!(has(&response.headers.0, fetched), "{response:?}");
            assert!(has(&rig.origin.last().headers.0, sent), "{:?}", rig.origin.last());
        }
        assert!(has(&rig.get("/").send().hit().headers.0, stored));
    }
}

#[test]
fn a_client_that_half_closes_gets_its_hit_whole() {
    let directory = tempfile::tempdir().unwrap();
    let mut rig = Rig::with(&format!("[store.disk]\npath = {:?}", directory.path()));
    let large = vec![b'x'; 16 << 20];
    rig.prime("/large", fresh(&large));
    rig.prime("/small", fresh("v1"));
    for _ in 0..50 {
        rig.get("/small").http10().start().half_close().finish().is(200, "v1").hit();
    }
    rig.get("/large").start().half_close().finish().is(200, &large).hit();
    rig.restart();
    rig.get("/small").start().half_close().finish().is(200, "v1").hit();

    let rig = Rig::new();
    rig.prime("/large", fresh(&large));
    rig.get("/large").start().half_close().finish().is(200, &large).hit();
}

#[test]
fn a_half_close_before_a_miss_counts_as_leaving() {
    let rig = Rig::with("cache = false");
    rig.origin.reply(Reply::nothing().hang());
    let client = rig.get("/").start();
    eventually("the request arrives", || rig.origin.calls() == 1);
    client.half_close().breaks_off();
    rig.origin.is_hung_up_on();
}
