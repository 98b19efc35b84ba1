//! `jsonrpc_reads`.

use std::io::Write;

use flate2::write::GzEncoder;

use super::{events, is_cached, is_never_cached, json, post};
use crate::support::*;

fn server(keys: &str) -> Rig {
    Rig::with(&format!("ttl = '1m'\noverride_origin = true\njsonrpc_reads = ['get*']\n{keys}"))
}

fn call(rig: &Rig, method: &str, id: &str) -> Request {
    post(rig, "/rpc", &format!(r#"{{"jsonrpc":"2.0","id":{id},"method":"{method}"}}"#))
}

fn result(id: &str) -> String {
    format!(r#"{{"result":{{"id":1,"n":12345678901234567890123}}, "id":{id}}}"#)
}

#[test]
fn each_client_gets_its_own_id_whether_it_waits_or_hits() {
    let rig = server("");
    let gate = Gate::new();
    let mut compressed = GzEncoder::new(Vec::new(), Default::default());
    compressed.write_all(result("1").as_bytes()).unwrap();
    let reply = ok(compressed.finish().unwrap()).header("Content-Type", "application/json");
    rig.origin.reply(reply.header("Content-Encoding", "gzip").held(&gate));
    let [first, second] = rig.queue_up([call(&rig, "getA", "1"), call(&rig, "getA", r#""b\"""#)]);
    gate.open();
    first.finish().is(200, result("1"));
    second.finish().is(200, result(r#""b\"""#));
    rig.settle();
    let id = "98765432109876543210";
    call(&rig, "getA", id)
        .header("Accept-Encoding", "gzip")
        .send()
        .is(200, result(id))
        .hit()
        .lacks("content-encoding");
    rig.origin.was_called(1);
}

#[test]
fn a_reply_in_an_event_stream_gets_the_id_too() {
    let rig = server("cache_streams = true");
    let stream = |id| format!("event: message\ndata: {}\n\n", result(id));
    rig.origin.reply(events(&stream("1")));
    is_cached(&rig, call(&rig, "getA", "1"));
    call(&rig, "getA", "22").send().is(200, stream("22")).hit();
}

#[test]
fn errors_and_other_calls_are_not_stored_and_purge_only_what_is_listed() {
    let rig = server("methods = ['GET', 'POST']\ninvalidates = '/state'");
    rig.origin.reply(json(&result("1")));
    is_cached(&rig, call(&rig, "getA", "1"));
    is_cached(&rig, rig.get("/state"));
    is_never_cached(&rig, call(&rig, "send", "1"));
    is_never_cached(&rig, post(&rig, "/rpc", r#"{"method":"getA"}"#));
    is_never_cached(&rig, post(&rig, "/rpc", r#"[{"method":"getA","id":1}]"#));
    call(&rig, "getA", "2").send().hit();
    rig.get("/state").send().forwarded();
    rig.origin.reply(json(r#"{"id":1,"error":{"code":3}}"#));
    is_never_cached(&rig, call(&rig, "getB", "1"));
}
