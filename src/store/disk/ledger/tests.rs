use super::*;
use crate::model::{ResourceId, Timestamp};

fn entry(key: u8) -> Arc<Entry> {
    Arc::new(Entry::new(CacheKey([key; 32]), ResourceId { upstream: "api".into(), url: "/".into() }))
}

fn scanned() -> Ledger {
    Ledger { is_scanned: true, ..Ledger::default() }
}

fn with_file(entry: &Entry) -> Ledger {
    let mut ledger = scanned();
    ledger.catalog.insert(Item::new(entry, 0, 1, Timestamp(0)));
    ledger
}

#[test]
fn writes_that_fail_leave_nothing_queued_unless_there_is_an_older_file() {
    let mut ledger = with_file(&entry(0));
    (0..100).for_each(|key| assert!(ledger.write(&entry(key))));
    for _ in 0..50 {
        let (id, _) = ledger.next().unwrap();
        ledger.fail(id);
    }
    ledger.give_up_writes();
    assert_eq!((ledger.queued(), ledger.writes.len(), ledger.chores.len()), (1, 0, 1));
}

#[test]
fn a_file_that_the_catalog_does_not_show_keeps_purges_in_the_journal() {
    let mut evicted = with_file(&entry(0));
    evicted.write(&entry(0));
    assert!(evicted.is_true_to_disk());
    evicted.evict(entry(0).id());
    assert!(!evicted.is_true_to_disk());

    let mut landing = scanned();
    landing.write(&entry(0));
    landing.next().unwrap();
    landing.write(&entry(0));
    assert!(!landing.is_true_to_disk());

    let mut unscanned = Ledger::default();
    unscanned.write(&entry(0));
    unscanned.is_scanned = true;
    assert!(!unscanned.is_true_to_disk());
}

#[test]
fn a_mark_does_not_adopt_another_directorys_file() {
    let mut ledger = with_file(&entry(0));
    ledger.end(entry(0).id(), Some(SoftPurge { at: Timestamp(0), last_resort: false }));
    ledger.start_over();
    assert!(matches!(ledger.next().unwrap().1.job, Job::Delete));
}
