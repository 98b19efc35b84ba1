//! Byte ranges, cut from one stored response.

use crate::support::*;

const DIGITS: &str = "0123456789";
const MODIFIED: &str = "Mon, 01 Jan 2024 00:00:00 GMT";

fn primed() -> Rig {
    let rig = Rig::new();
    rig.prime("/", fresh(DIGITS).header("ETag", "\"1\"").header("Last-Modified", MODIFIED));
    rig
}

#[test]
fn each_form_of_range_is_a_hit() {
    let rig = primed();
    for (range, body, span) in [
        ("2-4", "234", "2-4"),
        ("7-", "789", "7-9"),
        ("-2", "89", "8-9"),
        ("8-99", "89", "8-9"),
        ("-99", DIGITS, "0-9"),
    ] {
        let response = rig.get("/").header("Range", format!("bytes={range}")).send();
        response.is(206, body).hit().has("content-range", &format!("bytes {span}/10"));
    }
}

#[test]
fn a_range_past_the_end_is_a_416() {
    primed().get("/").header("Range", "bytes=10-").send().status(416).has("content-range", "bytes */10");
}

#[test]
fn a_range_that_makes_no_sense_is_ignored_or_refused() {
    let rig = primed();

    for range in ["bytes=5-2", "bytes=", "bytes=-0", "bytes=99999999999999999999999-"] {
        let response = rig.get("/").header("Range", range).send();
        assert!(response.status == 416 || response.text() == DIGITS, "{range}: {response:?}");
    }
}

#[test]
fn if_range_needs_a_strong_match() {
    let rig = primed();
    let ranged = |validator| rig.get("/").header("Range", "bytes=0-1").header("If-Range", validator).send();
    ranged("\"1\"").is(206, "01");
    ranged(MODIFIED).is(206, "01");
    ranged("\"2\"").is(200, DIGITS);
    ranged("W/\"1\"").is(200, DIGITS);
    ranged("Tue, 02 Jan 2024 00:00:00 GMT").is(200, DIGITS);
}

#[test]
fn a_conditional_comes_before_the_range() {
    primed().get("/").header("Range", "bytes=0-1").header("If-None-Match", "\"1\"").send().status(304);
}

#[test]
fn an_origin_that_ignores_a_range_fills_the_cache() {
    let rig = Rig::new();
    rig.origin.reply(fresh(DIGITS));
    rig.get("/").header("Range", "bytes=2-4").send().is(206, "234");
    rig.origin.was_called(1);
    rig.settle();
    rig.get("/").send().is(200, DIGITS).hit();
}

#[test]
fn a_range_of_an_object_too_large_to_store_is_forwarded_as_a_range() {
    let rig = Rig::with("[store]\nmax_object = '1KiB'");
    rig.origin.reply_with(|seen| match seen.header("range").as_str() {
        "bytes=9990-" => {
            status(206).cc("max-age=60").header("Content-Range", "bytes 9990-9999/10000").body(DIGITS)
        }
        _ => fresh(DIGITS.repeat(1000)),
    });
    rig.get("/").header("Range", "bytes=9990-").send().is(206, DIGITS).not_stored();
    rig.origin.last().has("range", "bytes=9990-");
    rig.get("/").send().is(200, DIGITS.repeat(1000));
}

/// Serves `bytes=2-4` or the whole, with these directives.
fn serves_ranges(rig: &Rig, directives: &'static str, whole: &Gate) {
    let whole = whole.clone();
    rig.origin.reply_with(move |seen| {
        let reply = match seen.header("range").as_str() {
            _ if seen.header("if-none-match") == "\"1\"" => status(304),
            "" => ok(DIGITS).held(&whole),
            _ => status(206).header("Content-Range", "bytes 2-4/10").body("234"),
        };
        reply.cc(directives).header("ETag", "\"1\"")
    });
}

fn middle(rig: &Rig) -> Request {
    rig.get("/").header("Range", "bytes=2-4")
}

#[test]
fn ranged_misses_are_answered_at_once_and_the_whole_is_fetched_once() {
    let (rig, whole) = (Rig::new(), Gate::new());
    serves_ranges(&rig, "max-age=60", &whole);
    for _ in 0..3 {
        middle(&rig).send().is(206, "234").not_stored();
    }
    whole.open();
    rig.settle();
    middle(&rig).send().is(206, "234").hit();
    rig.origin.was_called(4);

    rig.advance(61);
    middle(&rig).send().is(206, "234").marked("fwd-status=304");
    rig.origin.last().has("range", "bytes=2-4");
}

#[test]
fn no_whole_is_fetched_that_could_not_be_used() {
    for directives in ["no-store", "private, max-age=60", "no-cache"] {
        let rig = Rig::new();
        serves_ranges(&rig, directives, &Gate::new());
        middle(&rig).send().is(206, "234");
        rig.settle();
        rig.origin.was_called(1);
    }
}

#[test]
fn a_range_of_everything_fetches_the_whole() {
    let rig = Rig::new();
    rig.origin.reply(fresh(DIGITS));
    rig.get("/").header("Range", "bytes=0-").send().is(206, DIGITS).stored();
    rig.origin.last().lacks("range");
    rig.origin.was_called(1);
}

#[test]
fn a_range_of_an_endless_body_gets_all_of_it() {
    let rig = Rig::new();
    rig.origin.reply(fresh("music").chunked().hang());
    let mut listener = rig.get("/").header("Range", "bytes=0-").start();
    listener.head().status(200);
    listener.has_received("music");
}

#[test]
fn a_range_in_another_unit_bypasses_the_cache() {
    let rig = primed();
    rig.origin.reply_with(|seen| fresh(seen.header("range")));
    for range in ["items=10-19", "0-9"] {
        rig.get("/").header("Range", range).send().is(200, range).cache_status("fwd=bypass; detail=range");
    }
    rig.get("/").send().is(200, DIGITS).hit();
}

#[test]
fn a_part_lacks_the_checksums_of_the_whole_message() {
    let rig = Rig::new();
    let names = ["Content-Digest", "Content-MD5", "x-amz-checksum-crc32", "Repr-Digest"];
    rig.prime("/", names.iter().fold(fresh(DIGITS), |reply, name| reply.header(name, "sum")));
    middle(&rig).send().is(206, "234").lacks(names[0]).lacks(names[1]).lacks(names[2]).has(names[3], "sum");
}
