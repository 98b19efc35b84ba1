use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use serde_json::json;

use super::{Place, Tiered, cached, flush, noise};
use crate::admin::Steered;
use crate::support::{Gate, Reply, fresh, status};

const STORE: &str = "memory = '4MiB'\nmax_object = '256KiB'\ndisk.max_object = '16MiB'";
const LENGTH: usize = 12_000_017;

fn framings(reply: Reply) -> [Reply; 2] {
    [reply.clone(), reply.chunked()]
}

#[test]
fn a_body_larger_than_memory_streams_from_disk_whole_and_in_ranges() {
    let body = noise(1, LENGTH);
    for reply in framings(fresh(&body)) {
        let place = Place::new();
        let mut rig = place.rig("", STORE);
        rig.origin.reply(reply);
        let first = rig.get("/").header("Range", "bytes=5000000-5000009").send();
        // A range waits only briefly for a body of unknown length, and then gets the whole.
        if first.status == 200 {
            first.is(200, &body).has("transfer-encoding", "chunked");
        } else {
            first.is(206, &body[5_000_000..5_000_010]);
        }
        rig.settle();
        for _ in 0..2 {
            rig.get("/").send().is(200, &body).hit();
            for (first, last) in [(0, 0), (131_071, 131_072), (100, 700_000), (LENGTH - 3, LENGTH - 1)] {
                let part = rig.get("/").header("Range", format!("bytes={first}-{last}")).send();
                part.is(206, &body[first..=last]).hit();
            }
            rig.request("HEAD", "/").send().has("content-length", &LENGTH.to_string()).hit();
            assert!(rig.read("/api/stats")["memory"]["used"].as_u64() < Some(100_000));
            rig.restart();
        }
        rig.origin.was_called(1);
    }
}

#[test]
fn late_and_slow_readers_share_the_fetch_and_hold_nobody_up() {
    let body = noise(2, LENGTH);
    for chunked in [false, true] {
        let (place, gate) = (Place::new(), Gate::new());
        let rig = place.rig("", STORE);
        let reply = fresh(&body[..9_000_000]).pause(&gate).body(&body[9_000_000..]);
        rig.origin.reply(if chunked { reply.chunked() } else { reply });
        let slow = rig.get("/").start();
        gate.reached_by(1);
        let mut late = rig.get("/").start();
        late.head().marked("collapsed");
        gate.open();
        late.finish().is(200, &body);
        rig.get("/").send().hit();
        slow.finish().is(200, &body);
        rig.origin.was_called(1);
    }
}

#[test]
fn a_body_that_is_too_large_or_cut_is_not_stored() {
    let (place, body) = (Place::new(), noise(3, 17 << 20));
    let rig = place.rig("", STORE);
    for (number, reply) in framings(fresh(&body)).into_iter().enumerate() {
        rig.origin.reply(reply);
        rig.get(&format!("/{number}")).send().is(200, &body);
    }
    for reply in framings(fresh(&body[..LENGTH]).cut().body("more")) {
        rig.origin.reply(reply);
        rig.get("/cut").start().breaks_off();
    }
    flush(&rig);
    place.has_no_partial_file();
    assert_eq!(place.records().len(), 0);
}

#[test]
fn a_304_leaves_the_body_as_it_is_on_disk() {
    for length in [1000, LENGTH] {
        let (place, body) = (Place::new(), noise(4, length));
        let mut rig = place.rig("", STORE);
        rig.prime("/", fresh(&body).header("ETag", "\"1\"").header("X-Note", "a long first note"));
        rig.restart();
        // The second read brings it into memory.
        rig.get("/").send().hit();
        rig.get("/").send().hit();
        // A rewrite, even in place, would mend this byte.
        let file = fs::File::options().read(true).write(true).open(place.record()).unwrap();
        file.write_all_at(&[!body[0]], 26).unwrap();

        rig.advance(61);
        rig.origin.reply(status(304).cc("max-age=600").header("X-Note", "short"));
        rig.get("/").header("If-None-Match", "\"1\"").send().status(304).marked("fwd-status=304");
        flush(&rig);
        assert_eq!(fs::metadata(place.record()).unwrap().ino(), file.metadata().unwrap().ino());
        assert_eq!(fs::read(place.record()).unwrap()[26], !body[0]);
        file.write_all_at(&body[..1], 26).unwrap();
        rig.restart_at(rig.time(500));
        rig.get("/").send().is(200, &body).has("x-note", "short").hit();
    }
}

#[test]
fn a_purge_spares_a_reader_but_not_a_body_that_is_arriving() {
    let (place, body, gate) = (Place::new(), noise(5, LENGTH), Gate::new());
    let mut rig = place.rig("", STORE);
    rig.prime("/stored", fresh(&body));
    rig.origin.reply(fresh(&body).pause(&gate).body("end"));
    let (mut reader, arriving) = (rig.get("/stored").start(), rig.get("/arriving").start());
    reader.head().hit();
    gate.reached_by(1);
    rig.purge(json!({ "all": true }));
    gate.open();
    reader.finish().is(200, &body);
    arriving.finish().is(200, [&body[..], b"end"].concat());
    flush(&rig);
    place.has_no_partial_file();
    rig.restart();
    ["/stored", "/arriving"].iter().for_each(|url| _ = cached(rig.get(url)).send().status(504));
}

#[test]
fn damage_under_a_body_in_use_breaks_the_response_off_once() {
    let (place, body) = (Place::new(), noise(6, 1_000_000));
    let rig = place.rig("", STORE);
    rig.prime("/", fresh(&body));
    flush(&rig);
    let file = fs::File::options().write(true).open(place.record()).unwrap();
    file.write_all_at(&[!body[900_000]], 26 + 900_000).unwrap();
    rig.get("/").start().breaks_off();
    rig.get("/").send().is(200, &body).stored();
    rig.shows("damaged", 1);
}
