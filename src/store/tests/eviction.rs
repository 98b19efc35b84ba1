//! What memory keeps when it is full.

use super::*;

const MEMORY: u64 = 1 << 20;
const SIZE: usize = 1000;

/// Reads a key as a client would, and stores it on a miss, as fetched in `millis`. Says whether it was a hit.
fn read(store: &Store, number: u32, millis: u64) -> bool {
    if hit(store, number) {
        return true;
    }
    let mut entry = entry(store, number, "/", &[], SIZE);
    entry.timing.response_time = Timestamp::from_millis(millis);
    assert_eq!(store.put(entry, store.epoch(), |_| true).1, Ok(()));
    false
}

/// How many of the reads were hits.
fn read_all(store: &Store, numbers: std::ops::Range<u32>, millis: u64) -> usize {
    numbers.filter(|number| read(store, *number, millis)).count()
}

fn count_held(store: &Store, numbers: std::ops::Range<u32>) -> usize {
    numbers.filter(|number| holds(store, *number)).count()
}

#[test]
fn a_scan_leaves_the_hot_set_however_slow_its_own_fetches_are() {
    for scan_millis in [1, 5000] {
        let store = store(MEMORY);
        read_all(&store, 0..300, 1);
        read_all(&store, 0..300, 1);
        read_all(&store, 1000..4000, scan_millis);
        assert_eq!(count_held(&store, 0..300), 300);
    }
}

#[test]
fn what_was_slow_to_fetch_outlasts_what_was_quick() {
    let store = store(MEMORY);
    read_all(&store, 0..100, 300);
    read_all(&store, 100..200, 1);
    read_all(&store, 1000..2500, 1);
    assert_eq!((count_held(&store, 0..100), count_held(&store, 100..200)), (100, 0));
}

#[test]
fn new_keys_get_in_past_slow_ones_that_were_popular() {
    let store = store(MEMORY);
    for _ in 0..10 {
        read_all(&store, 0..500, 1000);
    }
    for number in 1000..1200 {
        assert!(!read(&store, number, 1) && holds(&store, number), "{number}");
    }
    let rounds: Vec<_> = (0..30).map(|_| read_all(&store, 2000..2200, 1)).collect();
    assert_eq!(rounds.last(), Some(&200));
}

#[test]
fn errors_displace_no_good_entry_and_the_newest_is_kept() {
    let store = store(MEMORY);
    read_all(&store, 0..1000, 1);
    let good = count_held(&store, 0..1000);
    for number in 1000..3000 {
        let error =
            Entry { status: StatusCode::SERVICE_UNAVAILABLE, ..entry(&store, number, "/", &[], SIZE) };
        assert_eq!(store.put(error, store.epoch(), |_| true).1, Ok(()));
        assert!(hit(&store, number));
    }
    assert_eq!(count_held(&store, 0..1000), good);
}

#[test]
fn spare_room_is_never_taken_from_a_good_entry() {
    let store = store(MEMORY);
    read_all(&store, 0..200, 1);
    let waiting: Vec<_> = std::iter::from_fn(|| store.reserve_spare(10_000)).collect();
    assert!(waiting.len() > 50);
    assert!(!read(&store, 200, 1));
    assert_eq!(count_held(&store, 0..201), 201);
}

#[test]
fn skewed_traffic_misses_less_and_waits_less_than_under_lru() {
    const KEYS: u32 = 4000;
    let store = store(MEMORY);
    let capacity = (MEMORY / 8 * 7 / entry(&store, 0, "/", &[], SIZE).weight()) as usize;
    let mut total = 0.0;
    let mut cumulative = Vec::new();
    for rank in 1..=KEYS {
        total += f64::from(rank).powf(-0.9);
        cumulative.push(total);
    }
    let mut random = fastrand::Rng::with_seed(1);
    let mut lru = VecDeque::new();
    let (mut our_waits, mut lru_waits) = (Vec::new(), Vec::new());
    for _ in 0..15_000 {
        let point = random.f64() * total;
        let number = cumulative.partition_point(|sum| *sum < point) as u32;
        let millis = if number % 5 == 3 { 200 } else { 10 };
        if !read(&store, number, millis) {
            our_waits.push(millis);
        }
        match lru.iter().position(|known| *known == number) {
            Some(at) => _ = lru.remove(at),
            None => lru_waits.push(millis),
        }
        lru.push_front(number);
        lru.truncate(capacity);
    }
    let misses = our_waits.len() as f64 / lru_waits.len() as f64;
    let waiting = our_waits.iter().sum::<u64>() as f64 / lru_waits.iter().sum::<u64>() as f64;
    assert!(misses <= 0.95 && waiting <= 0.85, "{misses} of LRU's misses, {waiting} of its waiting");
}
