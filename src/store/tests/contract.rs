//! What every store must do. Under memory, each answer has to come from the tier alone.

use super::*;
use crate::model::{Paths, SoftPurge, Variant};

pub async fn an_entry_comes_back_as_it_was_stored(bench: Bench) {
    let stored = bench.put(rich(&bench.store));
    let [found] = &bench.find(1).await[..] else { panic!("not one entry") };
    assert_eq!(facts(found), facts(&stored));
}

pub async fn variants_stand_side_by_side_and_a_newer_one_replaces_its_own(bench: Bench) {
    for (digest, size) in [(1, 1), (2, 2), (1, 3)] {
        let variant = Variant {
            names: [http::header::ACCEPT].into(),
            digest: [digest; 16],
            languages: [0; 16],
            negotiation: Default::default(),
        };
        let mut entry = Entry {
            labels: Labels::new(Some(variant), [].into(), [].into()),
            ..entry(&bench.store, 1, "/a", &[], size)
        };
        entry.timing.request_time = Timestamp::from_millis(size as u64);
        bench.put(entry);
    }
    let sizes: Vec<_> = bench.find(1).await.iter().map(|entry| entry.content.len()).collect();
    assert_eq!(sizes, [3, 2]);
}

pub async fn a_removed_entry_stays_gone(bench: Bench) {
    bench.put(entry(&bench.store, 1, "/a", &[], 1));
    bench.store.remove(&bench.find(1).await[0]);
    assert!(bench.find(1).await.is_empty());
}

pub async fn a_purge_takes_and_counts_what_it_names(bench: Bench) {
    let entries =
        [("/a", ""), ("/a", ""), ("/a?b", ""), ("/p/1", ""), ("/p/2", "red"), ("/q", "red"), ("/g/x?1", "")];
    for (number, (url, tag)) in (0..).zip(entries) {
        bench.put(entry(
            &bench.store,
            number,
            url,
            &Vec::from_iter(Some(tag).filter(|it| !it.is_empty())),
            1,
        ));
    }
    let paths = Scope::Paths { mount: "/g".into(), paths: Paths::new(["/**"]).unwrap() };
    let mut left: Vec<u32> = (0..7).collect();
    for (scope, ended) in [
        (Scope::Url("/a".into()), &[0, 1][..]),
        (Scope::Tag("red".into()), &[4, 5]),
        (Scope::Prefix("/p/".into()), &[3]),
        (paths, &[6]),
        (Scope::everything(), &[2]),
    ] {
        bench.settle().await;
        assert_eq!(purge(&bench.store, scope).await, ended.len());
        left.retain(|number| !ended.contains(number));
        for number in 0..7 {
            assert_eq!(bench.find(number).await.len(), usize::from(left.contains(&number)), "{number}");
        }
    }
}

pub async fn a_wildcard_takes_what_it_covers_each_time_and_nothing_later(bench: Bench) {
    let orders = Scope::Paths { mount: "".into(), paths: Paths::new(["/*/orders"]).unwrap() };
    bench.put(entry(&bench.store, 0, "/7/profile", &[], 1));
    for number in 1..4 {
        bench.put(entry(&bench.store, number, "/7/orders", &[], 1));
        assert_eq!(bench.find(number).await.len(), 1);
        bench.settle().await;
        purge(&bench.store, orders.clone()).await;
        assert!(bench.find(number).await.is_empty());
    }
    assert_eq!(bench.find(0).await.len(), 1);
}

pub async fn a_purge_beats_an_entry_that_is_still_queued(bench: Bench) {
    for number in 0..50 {
        bench.put(entry(&bench.store, number, "/a", &[], 1));
        purge(&bench.store, Scope::Url("/a".into())).await;
        assert!(bench.find(number).await.is_empty());
    }
}

pub async fn a_soft_purge_keeps_the_entry_and_moves_its_windows(bench: Bench) {
    let freshness = bench.put(rich(&bench.store)).freshness;
    bench.settle().await;
    let soft_purge = Some(SoftPurge { at: Timestamp::from_millis(500), last_resort: false });
    assert_eq!(
        bench
            .store
            .purge(&[Purge { soft_purge, ..Purge::everything() }], &RedisTimeBudget::unlimited())
            .await
            .count,
        1
    );
    let marked = bench.find(1).await[0].freshness;
    assert_eq!((marked.fresh_until, marked.soft_purge), (Timestamp::from_millis(500), soft_purge));
    assert_eq!(marked.swr_until.since(marked.fresh_until), freshness.swr_until.since(freshness.fresh_until));
}

/// Runs the contract on the store that `$bench` gives.
macro_rules! contract {
    ($name:ident, $bench:expr) => {
        contract!($name, $bench;
            an_entry_comes_back_as_it_was_stored
            variants_stand_side_by_side_and_a_newer_one_replaces_its_own
            a_removed_entry_stays_gone
            a_purge_takes_and_counts_what_it_names
            a_wildcard_takes_what_it_covers_each_time_and_nothing_later
            a_purge_beats_an_entry_that_is_still_queued
            a_soft_purge_keeps_the_entry_and_moves_its_windows
        );
    };
    ($name:ident, $bench:expr; $($test:ident)*) => {
        mod $name {
            use super::*;

            $(#[tokio::test]
            async fn $test() {
                $crate::store::tests::contract::$test($bench).await;
            })*
        }
    };
}

contract!(memory, Bench::with(|_| String::new()));
contract!(disk, Bench::with(|directory| format!("disk.path = {directory:?}")));
