//! Bodies that may never end.

use crate::support::*;

const SEQUENCES: [&str; 7] = [
    "application/x-ndjson",
    "application/ndjson; charset=utf-8",
    "application/jsonl",
    "application/x-jsonlines",
    "application/json-seq",
    "application/geo+json-seq",
    "application/json;stream=watch",
];

fn feed(kind: &str, first: &str) -> Reply {
    ok(first).header("Content-Type", kind).chunked()
}

fn watch(request: Request, first: &str) -> Pending {
    let mut watcher = request.start();
    watcher.has_received(first);
    watcher
}

#[test]
fn each_watcher_gets_a_new_stream_that_ends_with_it() {
    for kind in SEQUENCES {
        let rig = Rig::with("ttl = '1h'\nerror_when = { json = '/error', exists = true }");
        let watchers = ["1\n", "2\n"].map(|first| {
            rig.origin.reply(feed(kind, first).hang());
            watch(rig.get("/"), first)
        });
        drop(watchers);
        rig.origin.is_hung_up_on();
    }
}

#[test]
fn a_stream_that_ends_is_stored_and_the_next_is_not_held_back() {
    let rig = Rig::with("ttl = '1m'\nstale_if_error = '1h'");
    rig.prime("/", feed(SEQUENCES[0], "1\n"));
    rig.get("/").send().is(200, "1\n").hit();
    rig.advance(61);
    rig.origin.reply(feed(SEQUENCES[0], "2\n").hang());
    drop(watch(rig.get("/"), "2\n"));
}

#[test]
fn a_refresh_of_a_stream_needs_no_reader() {
    let (rig, gate) = (Rig::with("ttl = '1m'\nstale_while_revalidate = '1h'"), Gate::new());
    rig.prime("/", feed(SEQUENCES[0], "1\n"));
    rig.advance(61);
    rig.origin.reply(feed(SEQUENCES[0], "2\n").pause(&gate).body("3\n"));
    rig.get("/").send().is(200, "1\n").stale_hit();
    gate.reached_by(1);
    gate.open();
    rig.settle();
    rig.get("/").send().is(200, "2\n3\n").hit();
}

#[test]
fn a_fetch_takes_a_new_reader_only_while_it_is_fresh_for_that_reader() {
    let rig = Rig::with("ttl = '1m'");
    rig.origin.reply(feed("text/plain", "1").hang());
    let _first = watch(rig.get("/"), "1");
    rig.origin.reply(feed("text/plain", "2").hang());
    rig.advance(30);
    let _demanding = watch(rig.get("/").cc("max-age=10"), "2");
    let _joined = watch(rig.get("/"), "1");
    rig.advance(31);
    let _late = watch(rig.get("/"), "2");
    rig.origin.was_called(3);
}

#[test]
fn a_body_of_unknown_length_ends_a_timeout_after_its_last_reader() {
    for keys in ["", "error_when = { json = '/error', exists = true }"] {
        let rig = Rig::with(&format!("ttl = '1h'\ntimeout = '500ms'\n{keys}"));
        let gates: Vec<Gate> = (0..4000).map(|_| Gate::new()).collect();
        rig.origin
            .reply(gates.iter().fold(feed("text/plain", "1"), |reply, gate| reply.pause(gate).body("x")));
        let client = rig.get("/").start();
        gates[0].reached_by(1);
        drop(client);
        // The origin goes on sending, so that the timeout between chunks never runs out.
        let mut closed = gates.iter();
        eventually("the fetch ends", || {
            closed.next().expect("an end before the body's").open();
            rig.activity().fetches == 0
        });
        gates.iter().for_each(Gate::open);
    }
}
