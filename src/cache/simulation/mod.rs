//! The cache and the memory store under random schedules, in virtual time.
//!
//! A seed makes a `world`, whose clients and `origin` write down what they did and saw (`record`). The
//! `invariants` judge that record alone. `SEED=7 cargo test --lib schedules` runs one seed, and prints its record.
//! `fleet` does the same in real time, for two instances with disks, Redis and lists.

mod client;
mod fleet;
mod invariants;
mod origin;
mod record;
mod scenarios;
mod world;

use std::collections::BTreeMap;

use self::record::Record;
use self::world::World;

const MAX_REPORTED: usize = 10;

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

fn run(seed: u64) -> Record {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(async { World::random(seed).play().await })
}

#[test]
fn the_invariants_hold_under_random_schedules() {
    let only = variable("SEED");
    // The mutation tests need only the first breach of one kind.
    let awaited = std::env::var("UNTIL").ok();
    let seeds = only.map_or(0..variable("SCHEDULES").unwrap_or(2000), |seed| seed..seed + 1);
    let (mut seen, mut breaches) = (BTreeMap::<_, u64>::new(), Vec::new());
    for seed in seeds {
        let Ok(record) = std::panic::catch_unwind(|| run(seed)) else { panic!("SEED={seed} panicked") };
        if only.is_some() {
            println!("{record}");
        }
        if let Err(breach) = invariants::check(&record) {
            breaches.push(format!("{breach}\nto see it alone: SEED={seed} cargo test --lib schedules"));
        }
        let is_awaited = |start: &String| breaches.last().is_some_and(|breach| breach.starts_with(start));
        if breaches.len() == MAX_REPORTED || awaited.as_ref().is_some_and(is_awaited) {
            break;
        }
        record.sights().for_each(|sight| *seen.entry(sight).or_default() += 1);
    }
    assert!(breaches.is_empty(), "{}", breaches.join("\n\n"));
    println!("{seen:#?}");
    let missed: Vec<_> = record::SIGHTS.iter().filter(|sight| !seen.contains_key(*sight)).collect();
    assert!(only.is_some() || missed.is_empty(), "no schedule came to these: {missed:?}");
}
