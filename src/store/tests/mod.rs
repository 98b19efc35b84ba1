#[macro_use]
mod contract;
mod disk;
mod eviction;
mod growth;
mod redis;

use std::path::Path;

use http::StatusCode;
use tempfile::TempDir;

use super::*;
use crate::config::Config;
use crate::model::{
    Coding, CredentialHash, Freshness, Headers, Labels, NoCacheReason, RedisTimeBudget, Scope, StaleUse,
    StoredBody, Timestamp, Timing,
};

/// Stands at one moment, a little after the entries here were fetched.
struct StoppedClock(Mutex<Timestamp>);

impl Clock for StoppedClock {
    fn now(&self) -> Timestamp {
        *self.0.lock()
    }

    fn never_before(&self, moment: Timestamp) {
        let mut now = self.0.lock();
        *now = moment.max(*now);
    }
}

fn open(keys: &str) -> Arc<Store> {
    let config =
        Config::from_toml(&format!("upstreams.api.url = 'http://origin.test'\n[store]\n{keys}")).unwrap();
    Store::open(&config.store, Arc::new(StoppedClock(Timestamp::from_millis(500).into()))).unwrap()
}

fn store(memory: u64) -> Arc<Store> {
    open(&format!("memory = {memory}"))
}

pub struct Bench {
    store: Arc<Store>,
    /// What the tier stands on.
    _ground: Box<dyn std::any::Any>,
}

impl Bench {
    /// `keys` gives those of `[store]`, and may use an empty directory.
    fn with(keys: impl FnOnce(&Path) -> String) -> Self {
        let directory = TempDir::new().unwrap();
        Self { store: open(&keys(directory.path())), _ground: Box::new(directory) }
    }

    fn put(&self, entry: Entry) -> Arc<Entry> {
        let (entry, stored) = self.store.put(entry, self.store.epoch(), |_| false);
        assert_eq!(stored, Ok(()));
        entry
    }

    /// Leaves the entries in the lowest tier alone.
    async fn settle(&self) {
        if self.store.tiers().next().is_some() {
            self.store.flush();
            self.store.forget();
        }
    }

    async fn find(&self, number: u32) -> Vec<Arc<Entry>> {
        self.settle().await;
        for kind in [TierKind::Disk, TierKind::Redis] {
            self.store.promote(&key(number), kind, &RedisTimeBudget::unlimited()).await;
        }
        self.store.with_variants(&key(number), <[_]>::to_vec)
    }
}

/// An entry in which no field has its default.
fn rich(store: &Store) -> Entry {
    let headers = crate::http::header_map(&[("etag", "\"é\""), ("x-two", "1"), ("x-two", "")]);
    let [fresh_until, swr_until, sie_until, discard_at] =
        [60_000, 70_000, 80_000, 90_000].map(Timestamp::from_millis);
    let (stale_use, policy_hash) = (StaleUse::InWindows, 7);
    let flags = Freshness { for_credentials: true, ttl_from_config: true, ..Freshness::default() };
    Entry {
        owner: CredentialHash(9),
        status: StatusCode::NON_AUTHORITATIVE_INFORMATION,
        headers: Headers::new(&headers),
        coding: Some(Coding::Brotli),
        timing: Timing {
            request_time: Timestamp::from_millis(2),
            response_time: Timestamp::from_millis(3),
            age_zero: Timestamp::from_millis(1),
            revision: 4,
        },
        freshness: Freshness {
            fresh_until,
            swr_until,
            sie_until,
            discard_at,
            stale_use,
            policy_hash,
            ..flags
        },
        ..entry(store, 1, "/a?b=ü", &["red", "two words"], 300_000)
    }
}

/// All that a tier must keep.
fn facts(entry: &Entry) -> impl PartialEq + std::fmt::Debug {
    let Entry { key, resource, labels, owner, status, coding, timing, freshness, body_id, .. } = entry;
    let body = blake3::hash(&entry.content.pieces().unwrap().concat());
    (
        key,
        resource,
        labels.variant(),
        owner,
        labels.tags(),
        status,
        coding,
        timing,
        freshness,
        body_id,
        entry.headers.to_map(),
        body,
    )
}

fn key(number: u32) -> CacheKey {
    CacheKey(*blake3::hash(&number.to_le_bytes()).as_bytes())
}

fn entry(store: &Store, number: u32, url: &str, tags: &[&str], size: usize) -> Entry {
    let reservation = store.reserve(size as u64 + StoredBody::PIECE_OVERHEAD).unwrap();
    Entry {
        labels: Labels::new(None, [].into(), tags.iter().map(|&tag| tag.into()).collect()),
        content: StoredBody::Contiguous(reservation.hold((0..size).map(|at| at as u8).collect())),
        freshness: Freshness { discard_at: Timestamp::from_millis(100_000), ..Freshness::default() },
        ..Entry::new(key(number), ResourceId { upstream: "api".into(), url: url.into() })
    }
}

fn put(store: &Store, number: u32, url: &str, tags: &[&str], size: usize) {
    assert_eq!(store.put(entry(store, number, url, tags, size), store.epoch(), |_| true).1, Ok(()));
}

fn holds(store: &Store, number: u32) -> bool {
    store.with_variants(&key(number), |variants| !variants.is_empty())
}

async fn purge(store: &Store, scope: Scope) -> usize {
    store
        .purge(&[Purge { upstream: None, scope, soft_purge: None }], &RedisTimeBudget::unlimited())
        .await
        .count
}

#[tokio::test]
async fn a_purge_takes_every_caller_of_its_url_and_no_neighbour() {
    let store = store(1 << 24);
    (0..1000).for_each(|number| put(&store, number, "/a", &[], 1));
    put(&store, 1000, "/a?b", &[], 1);
    purge(&store, Scope::Url("/a".into())).await;
    assert!((0..1000).all(|number| !holds(&store, number)));
    assert!(holds(&store, 1000));
}

#[tokio::test]
async fn a_purge_by_tag_beats_a_fetch_that_began_before_it() {
    let store = store(1 << 20);
    put(&store, 1, "/a", &["red"], 1);
    let epoch = store.epoch();
    purge(&store, Scope::Tag("red".into())).await;
    assert!(!holds(&store, 1));
    assert_eq!(store.put(entry(&store, 2, "/b", &["red"], 1), epoch, |_| true).1, Err(NoCacheReason::Purged));
    assert_eq!(store.put(entry(&store, 3, "/c", &["blue"], 1), epoch, |_| true).1, Ok(()));
}

#[test]
fn a_full_store_makes_room_for_the_newest_entry() {
    let store = store(1 << 20);
    for number in 0..200 {
        put(&store, number, "/", &[], if number % 50 == 49 { 700 << 10 } else { 20 << 10 });
        store.maintain();
        assert!(holds(&store, number), "{number}");
    }
    assert!(!holds(&store, 0));
}

#[test]
fn bodies_in_transit_cannot_empty_the_cache() {
    let store = store(1 << 20);
    (0..100).for_each(|number| put(&store, number, "/", &[], 10 << 10));
    let held: Vec<_> = std::iter::from_fn(|| store.reserve(100 << 10)).collect();
    assert_eq!(held.len(), 8);
    assert!(holds(&store, 99));
}

#[tokio::test(start_paused = true)]
async fn a_wait_for_room_ends_with_a_release_or_at_its_deadline() {
    let store = store(1 << 20);
    let second = Duration::from_secs(1);
    let held = store.reserve(700 << 10);
    assert!(store.wait_for_room(700 << 10, second).await.is_none());

    let began = tokio::time::Instant::now();
    assert!(store.wait_for_room(2 << 20, second).await.is_none());
    let (room, ()) = tokio::join!(store.wait_for_room(700 << 10, second), async { drop(held) });
    assert!(room.is_some());
    assert_eq!(began.elapsed(), Duration::ZERO);
}

#[test]
fn memory_returns_to_zero_once_entries_are_past_keeping() {
    let store = store(1 << 20);
    (0..10).for_each(|number| put(&store, number % 5, "/", &["tag"], 100));
    store.clock.never_before(Timestamp::from_millis(99_999));
    store.maintain();
    assert!(holds(&store, 0));
    store.clock.never_before(Timestamp::from_millis(100_000));
    store.maintain();
    assert_eq!(store.memory_use().used, 0);
}

fn hit(store: &Store, number: u32) -> bool {
    let now = store.clock.now();
    store
        .with_hit(&key(number), now, |variants, _| variants.first().map(|entry| entry.note_hits(1)).is_some())
}

#[test]
fn entries_that_are_hit_outlast_a_stream_of_newcomers() {
    let store = store(4 << 20);
    for number in 0..20_000 {
        put(&store, number, "/", &[], 1000);
        // They take turns on the same places, so few get a copy.
        assert!(hit(&store, number % 1000), "{number}");
    }
    assert!(!hit(&store, 1000));
}

/// With 1,500 small entries, each hit once, in order.
fn store_read_once() -> Arc<Store> {
    let store = store(4 << 20);
    (0..1500).for_each(|number| put(&store, number, "/", &[], 1000));
    store.maintain();
    assert!((0..1500).all(|number| hit(&store, number)));
    store
}

#[test]
fn the_hottest_entry_outlasts_those_that_were_read_once() {
    let store = store_read_once();
    assert!((0..10).all(|_| hit(&store, 0)));
    put(&store, 1500, "/", &[], 2 << 20);
    store.maintain();
    assert!(holds(&store, 0) && !holds(&store, 1));
}
