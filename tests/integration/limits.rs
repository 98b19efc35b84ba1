//! `max_object` and the memory bound.

use std::thread;

use crate::support::*;

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// Bytes in which a lost, repeated or swapped chunk shows.
fn pattern(length: usize) -> Vec<u8> {
    let mut bytes = Vec::from_iter(0..251).repeat(length / 251 + 1);
    bytes.truncate(length);
    bytes
}

fn used(rig: &Rig) -> usize {
    rig.activity().memory as usize
}

#[test]
fn max_object_is_the_largest_body_stored() {
    let rig = Rig::with("[store]\nmax_object = '64KiB'");
    rig.prime("/fits", fresh(pattern(64 * KIB)));
    rig.get("/fits").send().is(200, pattern(64 * KIB)).hit();
    rig.origin.reply(fresh(pattern(64 * KIB + 1)));
    rig.get("/large").send().is(200, pattern(64 * KIB + 1)).cache_status("fwd=uri-miss; detail=too-large");
    rig.get("/large").send().forwarded();
}

#[test]
fn a_body_that_outgrows_max_object_reaches_every_reader_whole() {
    let (rig, gate) = (Rig::with("[store]\nmax_object = '64KiB'"), Gate::new());
    let body = pattern(4 * MIB);
    rig.origin.reply(body.chunks(10_000).fold(fresh("").chunked().held(&gate), Reply::body));
    let clients = rig.queue_up([rig.get("/"), rig.get("/"), rig.get("/")]);
    gate.open();
    for reader in clients.map(|client| thread::spawn(|| client.finish())) {
        reader.join().unwrap().is(200, &body);
    }
    rig.origin.was_called(1);
    rig.get("/").send().forwarded();
}

#[test]
fn a_body_that_outgrows_max_object_is_not_held_back_for_a_stale_copy() {
    let (rig, gate) = (Rig::with("stale_if_error = '1h'\n[store]\nmax_object = '1KiB'"), Gate::new());
    rig.prime("/", fresh("v1"));
    rig.advance(61);
    let first = "x".repeat(2 * KIB);
    rig.origin.reply(fresh(&first).chunked().pause(&gate));
    rig.get("/").start().has_received(&first);
}

#[test]
fn a_reader_that_blocks_the_others_breaks_off() {
    let (rig, gate) = (Rig::with("[store]\nmemory = '4MiB'\nmax_object = '64KiB'"), Gate::new());
    let body = pattern(48 * MIB);
    rig.origin.reply(fresh(&body).chunked().held(&gate));
    let [stalled, eager] = rig.queue_up([rig.get("/"), rig.get("/")]);
    gate.open();
    eager.finish().is(200, &body);
    stalled.breaks_off();
}

#[test]
fn a_full_store_evicts_the_old_and_admits_the_new() {
    let rig = Rig::with("[store]\nmemory = '2MiB'\nmax_object = '128KiB'");
    for n in 0..200 {
        rig.prime(&format!("/{n}"), fresh(pattern(50 * KIB)));
        rig.get(&format!("/{n}")).send().hit();
        assert!(used(&rig) <= 2 * MIB, "{} bytes after {n}", used(&rig));
    }
    assert!(used(&rig) > MIB, "most of the budget is put to use");
    rig.get("/0").send().forwarded();
}

#[test]
fn fills_beyond_the_budget_stream_unstored() {
    let (rig, gate) = (Rig::with("[store]\nmemory = '2MiB'\nmax_object = '1MiB'"), Gate::new());
    let first = "x".repeat(900 * KIB);
    rig.origin.reply(fresh(&first).chunked().pause(&gate).body("end"));
    let clients = (0..8).map(|n| {
        let mut client = rig.get(&format!("/{n}")).start();
        client.has_received(&first);
        assert!(used(&rig) <= 2 * MIB, "{} bytes", used(&rig));
        client
    });
    let clients: Vec<_> = clients.collect();
    gate.open();
    for client in clients {
        client.finish().is(200, format!("{first}end"));
    }
}

#[test]
fn neither_errors_nor_waiting_request_bodies_displace_the_copies_that_cover_an_outage() {
    let keys = "methods = ['GET', 'POST']\nstale_if_error = '1h'\n[store]\nmemory = '2MiB'";
    let (rig, gate) = (Rig::with(keys), Gate::new());
    (0..20).for_each(|n| rig.prime(&format!("/{n}"), fresh(pattern(50 * KIB))));
    rig.advance(61);
    rig.origin.reply(status(503).cc("max-age=1").body(pattern(30 * KIB)));
    (0..80).for_each(|n| _ = rig.get(&format!("/new/{n}")).send().status(503));

    rig.origin.reply(status(503).held(&gate));
    let mut waiting = Vec::new();
    for n in 0..20 {
        waiting.push(rig.request("POST", &format!("/search/{n}")).body(pattern(100 * KIB)).start());
        gate.reached_by(n + 1);
    }
    gate.open();
    waiting.into_iter().for_each(|client| _ = client.finish().status(503));
    (0..20).for_each(|n| _ = rig.get(&format!("/{n}")).send().status(200).rescued());
}

#[test]
fn a_scan_leaves_the_entries_that_were_hit() {
    let rig = Rig::with("[store]\nmemory = '2MiB'");
    rig.origin.reply(fresh(pattern(50 * KIB)));
    for url in ["/hot", "/hot", "/once"] {
        rig.get(url).send();
    }
    (0..80).for_each(|n| _ = rig.get(&format!("/{n}")).send());
    rig.get("/hot").send().hit();
    rig.get("/once").send().forwarded();
}

#[test]
fn an_invalidated_body_gives_its_memory_back() {
    let rig = Rig::new();
    rig.prime("/", fresh(pattern(MIB)));
    assert!(used(&rig) >= MIB);
    rig.origin.reply(status(204));
    rig.request("DELETE", "/").send();
    eventually("the memory is free", || used(&rig) < 64 * KIB);
}

#[test]
fn an_upload_larger_than_the_budget_arrives_whole() {
    let rig = Rig::with("[store]\nmemory = '2MiB'\nmax_object = '1MiB'");
    rig.origin.reply(status(201));
    let body = pattern(40 * MIB);
    rig.request("PUT", "/").body(&body).send().status(201);
    assert!(rig.origin.last().body == body);
}
