use std::time::SystemTime;

use super::*;

fn remarks(output: Output) -> String {
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_files_presence_size_and_time_enter_the_key() {
    let desk = Desk::new();
    let count = || [(); 2].map(|()| desk.says("--file other --file input", "echo $n"));
    let write = |text| {
        fs::write(desk.path("input"), text).unwrap();
        fs::File::open(desk.path("input")).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    };
    assert_eq!(count(), ["1", "1"]);
    write("a");
    assert_eq!(count(), ["2", "2"]);
    write("ab");
    assert_eq!(count(), ["3", "3"]);
    fs::write(desk.path("input"), "cd").unwrap();
    assert_eq!(count(), ["4", "4"]);
}

#[test]
fn list_shows_each_result_without_its_arguments_and_purge_all_removes_only_those() {
    let desk = Desk::new();
    let alone = |flag| said(desk.staleway(flag).output().unwrap());
    assert_eq!([alone("--list"), alone("--purge-all")], ["", ""]);
    desk.says("--key hush", "echo $n");
    desk.run("--cache-status 3", "exit 3 # hush");
    desk.touch("cache/staleway/commands/records/notes.txt");
    let list = alone("--list");
    assert_eq!(list.lines().filter(|line| line.starts_with("sh ")).count(), 2, "{list}");
    assert!(list.contains("status 3") && !list.contains("hush"), "{list}");

    assert_eq!(desk.staleway("--purge-all --key hush").output().unwrap().status.code(), Some(2));
    alone("--purge-all");
    assert_eq!((alone("--list"), desk.files("txt").len()), (String::new(), 1));
    assert_eq!(desk.says("--key hush", "echo $n"), "3");
}

#[test]
fn verbose_tells_a_miss_a_hit_and_a_failed_refresh_until_one_succeeds() {
    let desk = Desk::new();
    let call = |flags: &str| {
        let remarks = remarks(desk.run(&format!("--verbose {flags}"), "[ $n != 2 ] || exit 7"));
        desk.wait_for_refresh();
        remarks
    };
    assert_eq!(call(""), "staleway: miss\n");
    assert!(call("").starts_with("staleway: hit: fresh, age "));
    let stale = [(); 3].map(|()| call(STALE));
    assert!(stale.iter().all(|remarks| remarks.starts_with("staleway: hit: stale, age ")));
    let failure = "the last refresh failed: the command exited with status 7";
    assert_eq!(stale.map(|remarks| remarks.contains(failure)), [false, true, false]);
}

#[test]
fn swr_without_a_ttl_earns_a_warning() {
    let desk = Desk::new();
    assert!(remarks(desk.run("--swr 1h", "true")).contains("without --ttl"));
    assert_eq!(remarks(desk.run("--swr 1h --ttl forever", "true")), "");
}
