use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;
use staleway::{Config, Proxy, test_support};

use super::{Place, Tiered, cached, copy, files, flush, noise, tree};
use crate::admin::Steered;
use crate::support::{Origin, Rig, eventually, fresh, ok};

#[track_caller]
fn is_refused(place: &Place, cause: &str) {
    let origin = Origin::start();
    let head =
        format!("listen = '127.0.0.1:0'\nadmin.listen = 'off'\n[upstreams.api]\nurl = '{}'", origin.url());
    let error = Proxy::start(Config::from_toml(&place.config(&head, "")).unwrap()).unwrap_err().to_string();
    assert!(error.contains(place.path.to_str().unwrap()) && error.contains(cause), "{error}");
}

#[track_caller]
fn writes_again(rig: &Rig, place: &Place, records: usize) {
    eventually("memory is written out again", || {
        test_support::maintain(rig.proxy());
        place.records().len() == records && rig.figure("queued") + rig.figure("scanning") == 0
    });
}

#[test]
fn files_are_private_and_hold_no_credential() {
    let place = Place::new();
    let mut rig = place.rig("ttl = '1m'\ncredential_params = ['key']", "max_object = '256KiB'");
    let ask = |rig: &Rig, path: &str| {
        let request = rig.get(&format!("{path}?key=SECRET-1")).bearer("SECRET-2");
        request.header("Cookie", "id=SECRET-3").header("X-Api-Key", "SECRET-4").send()
    };
    for (path, length) in [("/small", 10), ("/large", 400_000)] {
        rig.origin.reply(ok(noise(1, length)).header("Vary", "Authorization, Cookie, X-Api-Key"));
        ask(&rig, path).stored();
    }
    rig.restart();
    ask(&rig, "/small").hit();
    assert_eq!(place.records().len(), 2);
    for path in tree(place.parent.path()) {
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o077, 0, "{path:?}");
        let content = String::from_utf8_lossy(&fs::read(&path).unwrap_or_default()).into_owned();
        assert!(!content.contains("SECRET"), "{path:?}");
    }
}

#[test]
fn the_files_of_others_are_left_alone() {
    let place = Place::new();
    let names =
        ["notes.txt", "records/a.entry", "records/00/00-0.entry", "records/00/b", "partial/ab.partial"];
    for path in names.map(|name| place.path.join(name)) {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, "mine").unwrap();
    }
    let mut rig = place.rig("", "disk.size = '1MiB'");
    (0..20).for_each(|number| rig.prime(&format!("/{number}"), fresh(noise(number, 100_000))));
    rig.restart();
    rig.purge(json!({ "all": true }));
    rig.stop();
    names.iter().for_each(|name| assert_eq!(fs::read(place.path.join(name)).unwrap(), b"mine"));
}

#[test]
fn a_directory_in_use_is_refused_until_it_is_free() {
    let place = Place::new();
    let mut rig = place.rig("", "");
    is_refused(&place, "another Staleway is using it");
    rig.stop();
    place.rig("", "");
}

#[test]
fn a_newer_directory_is_refused_untouched() {
    let place = Place::new();
    place.rig("", "").prime("/", fresh("v1"));
    fs::rename(place.path.join("staleway-format-1"), place.path.join("staleway-format-2")).unwrap();
    fs::write(place.path.join("partial/00000000000000ab.partial"), "theirs").unwrap();
    let state = || {
        let of = |path| (fs::read(&path).ok(), fs::metadata(&path).unwrap().modified().unwrap(), path);
        tree(place.parent.path()).into_iter().map(of).collect::<Vec<_>>()
    };
    let before = state();
    is_refused(&place, "a newer Staleway");
    assert_eq!(state(), before);
}

#[test]
fn a_file_is_refused() {
    let place = Place::new();
    fs::write(&place.path, "mine").unwrap();
    is_refused(&place, "not a directory");
}

#[test]
fn a_directory_that_is_removed_or_emptied_is_filled_again_from_memory() {
    for is_removed in [true, false] {
        let place = Place::new();
        let mut rig = place.rig("", "");
        rig.prime("/before", fresh("v1"));
        flush(&rig);
        if is_removed {
            fs::rename(&place.path, place.parent.path().join("gone")).unwrap();
        } else {
            files(&place.path).iter().for_each(|file| fs::remove_file(file).unwrap());
        }
        rig.prime("/after", fresh("v1"));
        writes_again(&rig, &place, 2);
        rig.restart();
        ["/before", "/after"].iter().for_each(|url| _ = rig.get(url).send().hit());
    }
}

#[test]
fn a_purge_while_the_disk_is_away_warns_and_is_carried_out_on_its_return() {
    let place = Place::new();
    let (mut rig, away) = (place.rig("", "max_object = '256KiB'"), place.parent.path().join("away"));
    ["/purged", "/kept"].iter().for_each(|url| rig.prime(url, fresh("v1")));
    rig.restart();
    rig.has_scanned();
    fs::rename(&place.path, &away).unwrap();
    fs::write(&place.path, "in the way").unwrap();

    rig.prime("/during", fresh("v1"));
    rig.becomes_healthy(false);
    rig.get("/during").send().hit();
    rig.origin.reply(fresh(noise(1, 400_000)));
    rig.get("/large").send().is(200, noise(1, 400_000)).not_stored();
    assert!(rig.post("/api/purge", json!({ "url": "/purged" })).json()["warning"].is_string());
    eventually("only the removal is queued", || rig.figure("queued") == 1);

    // In one step, or the proxy would make a directory of its own in between.
    let exchange = rustix::fs::RenameFlags::EXCHANGE;
    rustix::fs::renameat_with(rustix::fs::CWD, &away, rustix::fs::CWD, &place.path, exchange).unwrap();
    rig.becomes_healthy(true);
    rig.restart();
    assert_eq!(
        ["/purged", "/kept", "/during"].map(|url| cached(rig.get(url)).send().status),
        [504, 200, 200]
    );
}

#[test]
fn an_older_copy_that_takes_the_directorys_place_is_not_believed() {
    let place = Place::new();
    let (mut rig, backup) = (place.rig("", ""), place.parent.path().join("backup"));
    rig.prime("/", fresh("purged"));
    flush(&rig);
    copy(&place.path, &backup);
    rig.purge(json!({ "url": "/" }));
    rig.prime("/", fresh("v2"));
    rig.restart();
    rig.has_scanned();
    let exchange = rustix::fs::RenameFlags::EXCHANGE;
    rustix::fs::renameat_with(rustix::fs::CWD, &backup, rustix::fs::CWD, &place.path, exchange).unwrap();
    rig.get("/").send().is(200, "v2");
}
