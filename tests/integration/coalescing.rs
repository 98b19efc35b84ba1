//! Concurrent requests for one entry, and clients that leave.

use crate::support::*;

fn left(rig: &Rig, client: Pending) {
    let before = rig.activity().waiters;
    drop(client);
    eventually("the proxy sees the client leave", || rig.activity().waiters < before);
}

#[test]
fn a_stampede_is_one_fetch() {
    let (rig, gate) = (Rig::new(), Gate::new());
    rig.origin.reply(fresh("v1").held(&gate));
    let [leader, followers @ ..] = rig.queue_up::<30>(std::array::from_fn(|_| rig.get("/")));
    gate.open();
    leader.finish().is(200, "v1").cache_status("fwd=uri-miss; stored");
    for follower in followers {
        follower.finish().is(200, "v1").marked("fwd=uri-miss").marked("collapsed");
    }
    rig.origin.was_called(1);
}

#[test]
fn a_revalidation_is_shared() {
    let (rig, gate) = (Rig::new(), Gate::new());
    rig.prime("/", fresh("v1").header("ETag", "\"1\""));
    rig.advance(61);
    rig.origin.reply(status(304).held(&gate));
    let clients = rig.queue_up([rig.get("/"), rig.get("/"), rig.get("/")]);
    gate.open();
    for client in clients {
        client.finish().is(200, "v1").marked("fwd-status=304");
    }
    rig.origin.was_called(2);
}

#[test]
fn waiters_and_latecomers_stream_from_the_fetch() {
    let (rig, head, rest) = (Rig::new(), Gate::new(), Gate::new());
    rig.origin.reply(fresh("first").chunked().held(&head).pause(&rest).body(" second"));
    let mut clients = Vec::from(rig.queue_up([rig.get("/"), rig.get("/")]));
    head.open();
    clients.iter_mut().for_each(|client| client.has_received("first"));
    clients.push(rig.get("/").start());
    clients[2].has_received("first");
    rest.open();
    for client in clients {
        client.finish().is(200, "first second");
    }
    rig.origin.was_called(1);
}

#[test]
fn each_waiter_gets_the_answer_to_its_own_request() {
    let (rig, gate) = (Rig::new(), Gate::new());
    rig.origin.reply(fresh("0123456789").header("ETag", "\"1\"").held(&gate));
    let [conditional, ranged, plain] = rig.queue_up([
        rig.get("/").header("If-None-Match", "\"1\""),
        rig.get("/").header("Range", "bytes=0-"),
        rig.get("/"),
    ]);
    gate.open();
    conditional.finish().status(304);
    ranged.finish().is(206, "0123456789");
    plain.finish().is(200, "0123456789");
    rig.origin.was_called(1);
}

#[test]
fn waiters_share_an_error() {
    for (reply, code) in [(status(503), 503), (Reply::raw("garbage\r\n\r\n"), 502)] {
        let (rig, gate) = (Rig::new(), Gate::new());
        rig.origin.reply(reply.held(&gate));
        let clients = rig.queue_up([rig.get("/"), rig.get("/"), rig.get("/")]);
        gate.open();
        for client in clients {
            client.finish().status(code);
        }
        rig.origin.was_called(1);
    }
}

#[test]
fn an_error_is_not_shared_with_other_credentials() {
    let (rig, gate) = (Rig::with("sharing = 'everyone'"), Gate::new());
    rig.origin.reply(status(429).body("alice's quota").held(&gate));
    let [alice, bob] = rig.queue_up([rig.get("/").bearer("alice"), rig.get("/").bearer("bob")]);
    gate.reached_by(1);
    rig.origin.reply(fresh("v1"));
    gate.open();
    alice.finish().status(429);
    bob.finish().is(200, "v1");
}

#[test]
fn after_an_unshareable_response_the_others_fetch_in_parallel() {
    let (rig, first, others) = (Rig::new(), Gate::new(), Gate::new());
    rig.origin.reply(ok("0").cc("private").held(&first));
    let clients = rig.queue_up([0, 1, 2, 3].map(|n| rig.get("/").header("X-Client", n)));
    first.reached_by(1);
    let gate = others.clone();
    rig.origin.reply_with(move |seen| ok(seen.header("x-client")).cc("private").held(&gate));
    first.open();
    others.reached_by(3);
    others.open();
    for (n, client) in clients.into_iter().enumerate() {
        client.finish().is(200, n.to_string());
    }
}

#[test]
fn requests_for_a_key_known_to_be_uncacheable_do_not_queue() {
    let (rig, gate) = (Rig::new(), Gate::new());
    rig.origin.reply(ok("v1").cc("no-store"));
    rig.get("/").send();
    rig.origin.reply(ok("v2").cc("no-store").held(&gate));
    let _clients = [rig.get("/").start(), rig.get("/").start(), rig.get("/").start()];
    gate.reached_by(3);
}

#[test]
fn waiters_that_vary_parts_make_one_fetch_a_variant() {
    let (rig, first, others) = (Rig::new(), Gate::new(), Gate::new());
    let gates = (first.clone(), others.clone());
    rig.origin.reply_with(move |seen| {
        let gate = if seen.header("x-lang") == "en" { &gates.0 } else { &gates.1 };
        fresh(seen.header("x-lang")).header("Vary", "X-Lang").held(gate)
    });
    let languages = ["en", "de", "fr", "de", "en", "fr"];
    let clients = rig.queue_up(languages.map(|language| rig.get("/").header("X-Lang", language)));
    first.open();
    others.reached_by(2);
    others.open();
    for (client, language) in clients.into_iter().zip(languages) {
        client.finish().is(200, language);
    }
    rig.origin.was_called(3);
}

#[test]
fn the_fetch_survives_its_leader() {
    let (rig, gate) = (Rig::new(), Gate::new());
    rig.origin.reply(fresh("v1").held(&gate));
    let [leader, follower] = rig.queue_up([rig.get("/"), rig.get("/")]);
    left(&rig, leader);
    gate.open();
    follower.finish().is(200, "v1");
    rig.origin.was_called(1);
}

#[test]
fn a_storable_fetch_outlives_all_its_clients() {
    let (rig, gate) = (Rig::new(), Gate::new());
    rig.origin.reply(fresh("v1").held(&gate));
    let [client] = rig.queue_up([rig.get("/")]);
    left(&rig, client);
    gate.open();
    rig.settle();
    rig.get("/").send().is(200, "v1").hit();
}

#[test]
fn a_storable_body_is_read_on_after_its_client_left() {
    let (rig, gate) = (Rig::new(), Gate::new());
    rig.origin.reply(fresh("first").pause(&gate).body(" second"));
    rig.get("/").start().has_received("first");
    gate.open();
    rig.settle();
    rig.get("/").send().is(200, "first second").hit();
}

#[test]
fn an_unstorable_read_ends_when_its_client_leaves() {
    let rig = Rig::new();
    rig.origin.reply(ok("first").cc("no-store").chunked().hang());
    rig.get("/").start().has_received("first");
    rig.origin.is_hung_up_on();
}

#[test]
fn endless_streams_are_neither_shared_nor_stored() {
    for kind in ["text/event-stream; charset=utf-8", "multipart/x-mixed-replace; boundary=x"] {
        let (rig, gate) = (Rig::new(), Gate::new());
        rig.origin.reply(fresh("data: 1\n\n").header("Content-Type", kind).chunked().held(&gate));
        let clients = rig.queue_up([rig.get("/"), rig.get("/")]);
        gate.open();
        for client in clients {
            client.finish().is(200, "data: 1\n\n").not_stored();
        }
        rig.origin.was_called(2);
    }
}
