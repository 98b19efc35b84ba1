//! What a slow, full or crowded disk may cost.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use rustix::fs::{CWD, Mode, mkfifoat};

use super::process::Process;
use super::{Place, Tiered, cached, flush, noise};
use crate::support::{eventually, fresh, ok, status};

/// A number from the `/proc` file of the proxy's process.
fn kernel_figure(process: &Process, file: &str, name: &str) -> u64 {
    let pid = process.child.as_ref().expect("a running proxy").id();
    let text = fs::read_to_string(format!("/proc/{pid}/{file}")).expect("a readable file");
    let line = text.lines().find_map(|line| line.strip_prefix(name)).expect("the figure");
    line.trim().trim_end_matches(" kB").parse().expect("a number")
}

#[test]
fn a_range_of_a_large_record_reads_only_its_own_blocks() {
    // One body may enter memory, and one may not.
    for store in ["", "max_object = '256KiB'"] {
        let (mut process, body) = (Process::new("", store), noise(1, 8_000_000));
        process.origin.reply(fresh(&body));
        process.get("/").send().stored();
        process.shows("entries", 1);
        process.crash();
        process.has_scanned();
        let before = kernel_figure(&process, "io", "rchar:");
        let part = process.get("/").header("Range", "bytes=5000000-5000009").send();
        part.is(206, &body[5_000_000..5_000_010]).hit();
        assert!(kernel_figure(&process, "io", "rchar:") - before < 200_000);
    }
}

#[test]
fn a_damaged_block_of_a_large_record_is_never_served() {
    let (place, body) = (Place::new(), noise(2, 1_000_000));
    let mut rig = place.rig("", "max_object = '256KiB'");
    rig.prime("/", fresh(&body));
    rig.restart();
    let file = File::options().write(true).open(place.record()).unwrap();
    file.write_all_at(&[!body[900_000]], 26 + 900_000).unwrap();
    rig.get("/").start().breaks_off();
    rig.get("/").send().is(200, &body).stored();
}

/// Opening a named pipe that has no writer blocks, as a call to a hung disk does.
#[test]
fn a_hung_disk_holds_a_fixed_number_of_threads_and_every_request_is_answered() {
    let mut process = Process::new("", "");
    let urls: Vec<_> = (0..60).map(|number| format!("/{number}")).collect();
    process.origin.reply(fresh("old"));
    urls.iter().for_each(|url| _ = process.get(url).send().stored());
    process.shows("entries", 60);
    process.crash();
    process.has_scanned();
    for record in process.place.records() {
        fs::remove_file(&record).unwrap();
        mkfifoat(CWD, &record, Mode::RUSR | Mode::WUSR).unwrap();
    }
    // A write to a pipe would wake its reader.
    process.origin.reply(ok("new").cc("no-store"));
    let threads = kernel_figure(&process, "status", "Threads:");
    let clients: Vec<_> = urls.iter().map(|url| process.get(url).start()).collect();
    clients.into_iter().for_each(|client| _ = client.finish().is(200, "new"));
    assert!(kernel_figure(&process, "status", "Threads:") <= threads + 16);
    process.becomes_healthy(false);
}

#[test]
fn a_full_file_system_evicts_the_oldest_records() {
    let wrapper = ["unshare", "--map-root-user", "--mount", "sh", "-c"];
    let mount = "mkdir -p cache && mount -t tmpfs -o size=2m tmpfs cache && exec \"$@\"";
    let directory = tempfile::tempdir().unwrap();
    let trial = Command::new(wrapper[0])
        .args(&wrapper[1..])
        .args([mount, "sh", "true"])
        .current_dir(&directory)
        .status();
    if !trial.is_ok_and(|exit| exit.success()) {
        return eprintln!("skipped: this user may not mount a tmpfs in a namespace");
    }
    let process = Process::under(&[&wrapper[..], &[mount, "sh"]].concat(), "", "");
    process.origin.reply(fresh(noise(3, 100_000)));
    for number in 0..30 {
        process.get(&format!("/{number}")).send().stored();
        eventually("it is written", || process.figure("writes") > number);
    }
    assert!(process.figure("evictions") > 0 && process.figure("entries") >= 15);
}

#[test]
fn errors_leave_a_full_disk_before_good_records() {
    let place = Place::new();
    let mut rig = place.rig("", "disk.size = '1MiB'");
    rig.prime("/good", fresh(noise(4, 100_000)));
    rig.origin.reply(status(503).cc("max-age=60").body(noise(5, 100_000)));
    for number in 0..20 {
        rig.advance(1);
        rig.get(&format!("/{number}")).send().status(503);
        flush(&rig);
    }
    assert!(rig.figure("evictions") > 0);
    rig.restart();
    cached(rig.get("/good")).send().hit();
}

#[test]
fn the_index_of_records_with_long_urls_stops_growing() {
    let process = Process::new("", "memory = '8MiB'");
    process.origin.reply(fresh("ok"));
    let query = "x".repeat(16_000);
    for number in 0..2200 {
        process.get(&format!("/{number}?{query}")).send().status(200);
    }
    process.shows("queued", 0);
    assert!(process.figure("entries") * 16_000 < 32 << 20);
    assert!(process.log().contains("raise store.memory"));
}

#[test]
fn entries_with_many_tags_take_no_more_memory_than_the_budget_counts() {
    let process = Process::new("", "memory = '8MiB'\ndisk.max_object = 1");
    process.origin.reply_with(|seen| {
        let tags: Vec<_> = (0..1000).map(|tag| format!("{}-{tag}", &seen.target[1..])).collect();
        fresh("ok").header("Surrogate-Key", tags.join(" "))
    });
    process.get("/first").send().stored();
    let at_start = kernel_figure(&process, "status", "RssAnon:");
    // Half as many again as fit.
    (0..150).for_each(|number| _ = process.get(&format!("/{number}")).send().stored());
    let grown = kernel_figure(&process, "status", "RssAnon:") - at_start;
    assert!(grown < 14 << 10, "{grown} KiB");
}
