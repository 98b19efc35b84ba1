//! Reads from the page cache, and starts from a snapshot of the index.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::*;
use crate::model::{IndexRange, SoftPurge};

/// More than the fewest that get a snapshot.
const RECORDS: u32 = 1100;

fn open_disk(directory: &Path) -> Arc<Store> {
    let store = open(&format!("memory = '16MiB'\ndisk.path = '{}'", directory.display()));
    while figure(&store, "disk_scanning") > 0 {
        std::thread::yield_now();
    }
    store
}

fn figure(store: &Store, name: &str) -> u32 {
    let figures = store.disk.as_ref().unwrap().report().figures;
    figures.iter().find(|figure| figure.metric == name).unwrap().value as u32
}

fn record(directory: &Path, number: u32) -> PathBuf {
    let id = EntryId { key: key(number).short(), variant: 0 };
    directory.join(format!("records/{:02x}/{id}.entry", id.key[0]))
}

fn flip(path: &Path, at: u64) {
    let file = fs::File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, at).unwrap();
    file.write_all_at(&[!byte[0]], at).unwrap();
}

fn filled() -> TempDir {
    let directory = TempDir::new().unwrap();
    let store = open_disk(directory.path());
    (0..RECORDS).for_each(|number| put(&store, number, &format!("/{number}"), &["old"], 10));
    store.close();
    directory
}

/// What `kill -9` would leave behind now.
fn copy_of(directory: &Path) -> TempDir {
    let copy = TempDir::new().unwrap();
    let copied =
        std::process::Command::new("cp").arg("-R").arg(directory.join(".")).arg(copy.path()).status();
    assert!(copied.unwrap().success());
    copy
}

fn tagged(store: &Store, tag: &str) -> u32 {
    store
        .disk
        .as_ref()
        .unwrap()
        .list(&IndexRange::Tag(tag.into()), None, usize::MAX, Timestamp::from_millis(0))
        .len() as u32
}

/// Gives record 0 the tag `new`, and leaves the other files as they were.
fn retag_unnoticed(directory: &Path) {
    let other = TempDir::new().unwrap();
    let store = open_disk(other.path());
    put(&store, 0, "/0", &["new"], 10);
    store.close();
    fs::copy(record(other.path(), 0), record(directory, 0)).unwrap();
}

#[test]
fn a_start_from_a_snapshot_reads_no_record_and_sees_which_are_gone() {
    let directory = filled();
    flip(&record(directory.path(), 0), 0);
    fs::remove_file(record(directory.path(), 1)).unwrap();
    let store = open_disk(directory.path());
    assert_eq!((tagged(&store, "old"), figure(&store, "disk_damaged_total")), (RECORDS - 1, 0));
}

#[tokio::test]
async fn a_start_after_a_crash_sees_every_change_since_the_snapshot() {
    let directory = filled();
    let store = open_disk(directory.path());
    put(&store, 0, "/0", &["new"], 10);
    put(&store, RECORDS, "/more", &["new"], 10);
    assert_eq!(purge(&store, Scope::Url("/1".into())).await, 1);
    assert_eq!(purge(&store, Scope::Url("/2".into())).await, 1);
    store.flush();
    put(&store, 2, "/2", &["new"], 10);
    store.flush();
    while directory.path().join("staleway-purges").exists() {
        std::thread::yield_now();
    }
    let crashed = copy_of(directory.path());
    flip(&record(crashed.path(), 3), 0);
    let store = open_disk(crashed.path());
    assert_eq!((tagged(&store, "old"), tagged(&store, "new")), (RECORDS - 3, 3));
    assert_eq!(figure(&store, "disk_damaged_total") > 0, !cfg!(target_os = "linux"), "records were read");
}

#[test]
fn purges_in_the_journal_apply_to_a_snapshot() {
    let directory = filled();
    let journal = record::purges::encode(&[Purge { scope: Scope::Url("/7".into()), ..Purge::everything() }]);
    fs::write(directory.path().join("staleway-purges"), journal).unwrap();
    assert_eq!(tagged(&open_disk(directory.path()), "old"), RECORDS - 1);
}

#[test]
fn a_snapshot_is_not_used_after_version_0_1_has_run_or_when_it_is_damaged() {
    let directory = filled();
    retag_unnoticed(directory.path());
    let length = fs::metadata(directory.path().join("staleway-index")).unwrap().len();
    let changes: [&dyn Fn(&Path); 6] = [
        &|directory| {
            let times = [600_u64.to_le_bytes(); 2].concat();
            let pair = [&times[..], &crc32fast::hash(&times).to_le_bytes()].concat();
            let clock = fs::File::options().write(true).open(directory.join("staleway-clock"));
            clock.unwrap().write_all_at(&pair, 0).unwrap();
        },
        &|directory| flip(&directory.join("staleway-clock"), 40),
        &|directory| fs::remove_file(directory.join("staleway-index")).unwrap(),
        &|directory| flip(&directory.join("staleway-index"), 13),
        &|directory| flip(&directory.join("staleway-index"), 100),
        &|directory| {
            let snapshot = fs::File::options().write(true).open(directory.join("staleway-index"));
            snapshot.unwrap().set_len(length / 2).unwrap();
        },
    ];
    for (number, change) in changes.iter().enumerate() {
        let copy = copy_of(directory.path());
        change(copy.path());
        let store = open_disk(copy.path());
        assert_eq!((tagged(&store, "old"), tagged(&store, "new")), (RECORDS - 1, 1), "change {number}");
    }
}

#[tokio::test]
async fn a_record_that_differs_from_the_snapshot_is_not_served() {
    let directory = filled();
    retag_unnoticed(directory.path());
    let store = open_disk(directory.path());
    assert_eq!(purge(&store, Scope::Tag("new".into())).await, 0);
    assert!(read_cached(&store, 0).is_none());
    for number in [0, 1] {
        store.promote(&key(number), TierKind::Disk, &RedisTimeBudget::unlimited()).await;
    }
    assert!(!holds(&store, 0) && holds(&store, 1));
}

fn read_cached(store: &Store, number: u32) -> Option<Arc<Entry>> {
    store.with_disk_hit(&key(number), store.clock.now(), |variants| variants.first().cloned())
}

/// With entries of 100 KiB on disk alone. `None` on a file system that has no read that refuses to wait.
fn cached(count: u32) -> Option<(Arc<Store>, TempDir)> {
    let directory = TempDir::new().unwrap();
    crate::store::disk::CachedFiles::new(&fs::File::open(directory.path()).unwrap())?;
    let store = open_disk(directory.path());
    for number in 0..count {
        put(&store, number, &format!("/{number}"), &[], 100 << 10);
        store.flush();
    }
    store.forget();
    Some((store, directory))
}

#[test]
fn a_cached_record_counts_against_the_budget_and_enters_memory_only_when_read_again_soon() {
    let Some((store, _directory)) = cached(100) else { return };
    let used = store.memory_use().used;
    let entry = read_cached(&store, 0).unwrap();
    assert!(store.memory_use().used >= used + (100 << 10));
    assert!(entry.content.pieces().unwrap().concat().iter().enumerate().all(|(at, byte)| *byte == at as u8));
    drop(entry);
    assert!((1..200).all(|number| read_cached(&store, number % 100).is_some()));
    assert_eq!(store.memory_use().used, used);
    assert!(read_cached(&store, 99).is_some() && holds(&store, 99));
    assert_eq!(figure(&store, "disk_hits_total"), 201);
}

#[tokio::test]
async fn a_cached_record_is_not_served_damaged_or_past_a_purge() {
    let Some((store, directory)) = cached(4) else { return };
    flip(&record(directory.path(), 0), 5000);
    assert!(read_cached(&store, 0).is_none());

    let of = |url: &str, soft_purge| [Purge { upstream: None, scope: Scope::Url(url.into()), soft_purge }];
    let soft_purge = Some(SoftPurge { at: Timestamp::from_millis(1), last_resort: true });
    let begun = [of("/1", None), of("/2", soft_purge)].concat();
    let _guard = store.fence.begin_purge(&mut store.fence.lock(), &begun);
    assert!(read_cached(&store, 1).is_none());
    assert_eq!(read_cached(&store, 2).unwrap().freshness.soft_purge, soft_purge);
    assert_eq!(read_cached(&store, 3).unwrap().freshness.soft_purge, None);
}

#[test]
fn a_cached_record_never_comes_from_a_directory_that_has_taken_the_stores_place() {
    let Some((store, directory)) = cached(1) else { return };
    let (impostor, away) = (copy_of(directory.path()), TempDir::new().unwrap());
    flip(&record(directory.path(), 0), 5000);
    fs::rename(directory.path(), away.path()).unwrap();
    fs::rename(impostor.path(), directory.path()).unwrap();
    assert!(read_cached(&store, 0).is_none());
}
