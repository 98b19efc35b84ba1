use super::*;
use crate::model::{ResourceId, Timestamp};

fn entry(key: u8) -> Arc<Entry> {
    Arc::new(Entry::new(CacheKey([key; 32]), ResourceId { upstream: "api".into(), url: "/".into() }))
}

fn scanned() -> DiskState {
    DiskState { is_scanned: true, ..DiskState::new(u64::MAX) }
}

fn with_file(entry: &Entry) -> DiskState {
    let mut state = scanned();
    state.index.insert(DiskItem::new(entry, 0, 1, Timestamp::from_millis(0)));
    state
}

#[test]
fn writes_that_fail_leave_nothing_queued_unless_there_is_an_older_file() {
    let mut state = with_file(&entry(0));
    (0..100).for_each(|key| assert!(state.write(&entry(key))));
    for _ in 0..50 {
        let (id, _) = state.next().unwrap();
        state.fail(id);
    }
    state.give_up_writes();
    assert_eq!((state.queued(), state.writes.len(), state.cleanups.len()), (1, 0, 1));
}

#[test]
fn a_file_that_the_catalog_does_not_show_keeps_purges_in_the_journal() {
    let mut evicted = with_file(&entry(0));
    evicted.write(&entry(0));
    assert!(evicted.is_durable());
    evicted.evict(entry(0).id());
    assert!(!evicted.is_durable());

    let mut landing = scanned();
    landing.write(&entry(0));
    landing.next().unwrap();
    landing.write(&entry(0));
    assert!(!landing.is_durable());

    let mut unscanned = DiskState::default();
    unscanned.write(&entry(0));
    unscanned.is_scanned = true;
    assert!(!unscanned.is_durable());
}

#[test]
fn a_mark_does_not_adopt_another_directorys_file() {
    let mut state = with_file(&entry(0));
    state.end(entry(0).id(), Some(SoftPurge { at: Timestamp::from_millis(0), last_resort: false }));
    state.start_over();
    assert!(matches!(state.next().unwrap().1.job, DiskJob::Delete));
}

#[test]
fn queued_writes_hold_a_bounded_weight() {
    let mut state = DiskState { max_writing_weight: 10 * entry(0).weight(), ..scanned() };
    assert_eq!((0..100).filter(|key| state.write(&entry(*key))).count(), 11);
    assert!(state.has_backlog);
    let (id, job) = state.next().unwrap();
    state.finish(id, &job, None);
    assert!(state.write(&entry(100)));
}

#[test]
fn only_records_added_since_the_start_go_for_the_indexs_limit() {
    let item = |key: u8| DiskItem::new(&entry(key), 0, 1, Timestamp::from_millis(key.into()));
    let mut state = DiskState::default();
    (0..16).for_each(|key| state.discover(entry(key).id(), Some(item(key))));
    let index = &mut state.index;
    // Room for eight records, and so for one beside those that were there.
    let limit = index.weight / 2;
    index.insert(item(0));
    index.touch(entry(0).id(), Timestamp::from_millis(100));
    index.insert(item(16));
    assert!(!index.is_over(limit));
    index.insert(item(17));
    assert!(index.is_over(limit));
    assert_eq!(index.least_used_added().unwrap().id, entry(16).id());
    assert_eq!(index.least_used().unwrap().id, entry(1).id());
    (0..9).for_each(|key| index.remove(entry(key).id()));
    assert!(index.is_over(limit));
    index.remove(entry(9).id());
    assert!(!index.is_over(limit));
}
