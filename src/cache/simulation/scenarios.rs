//! Schedules written by hand: panics, and the shortest form of each fault that a random schedule has found.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::client::Request;
use super::invariants;
use super::origin::{Fate, Resource, Script};
use super::record::{Received, Record};
use super::world::World;
use crate::model::FetchErrorKind;

const QUICK: Script = Script { fate: Fate::Good, head_after: 10, between_chunks: 0, states_length: true };
const SLOW: Script = Script { head_after: 2000, ..QUICK };

fn resource() -> Resource {
    Resource { max_age: Some(5), size: 100, ..Resource::default() }
}

/// Each read is the millisecond at which it comes, and its flavour.
async fn play(resource: Resource, scripts: &[Script], reads: &[(u64, u8)]) -> Record {
    let world = World::new(Record { resources: vec![resource], ..Record::default() }, 0, Rng::with_seed(0));
    world.scripts.lock().extend(scripts);
    let mut clients = JoinSet::new();
    for &(at, flavour) in reads {
        sleep(Duration::from_millis(at - world.now().ms)).await;
        world.cache.store.maintain();
        clients.spawn(Arc::clone(&world).read(Request { flavour, ..Request::default() }));
    }
    let record = world.wind_up(clients).await;
    invariants::check(&record).unwrap_or_else(|breach| panic!("{breach}\n{record}"));
    record
}

#[tokio::test(start_paused = true)]
async fn a_fetch_that_panics_fails_its_waiters_and_holds_nothing() {
    let record =
        play(resource(), &[Script { fate: Fate::Panic, ..QUICK }, QUICK], &[(0, 0), (1, 0), (50, 0)]).await;
    let failures: Vec<_> = record.reads.iter().map(|read| read.failure).collect();
    assert_eq!(failures, [Some(FetchErrorKind::Internal), Some(FetchErrorKind::Internal), None]);
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_a_body_aborts_its_readers_and_holds_nothing() {
    let scripts = [Script { fate: Fate::PanicInBody, ..QUICK }, QUICK];
    let record = play(resource(), &scripts, &[(0, 0), (1, 0), (50, 0)]).await;
    let bodies: Vec<_> = record.reads.iter().filter_map(|read| read.body).collect();
    assert_eq!(bodies, [Received::Aborted, Received::Aborted, Received::Whole]);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_panics_backs_off_like_any_that_fails() {
    let scripts = [QUICK, Script { fate: Fate::Panic, ..QUICK }, QUICK];
    let reads = [(0, 0), (5_100, 0), (5_200, 0), (6_200, 0)];
    let record = play(Resource { while_revalidating: 3, ..resource() }, &scripts, &reads).await;
    assert_eq!(record.fetches.iter().map(|fetch| fetch.read).collect::<Vec<_>>(), [0, 1, 3]);
}

#[tokio::test(start_paused = true)]
async fn a_variant_that_is_still_arriving_is_shared_after_another_is_stored() {
    let scripts = [Script { between_chunks: 400, ..QUICK }, QUICK];
    let record = play(Resource { varies: true, ..resource() }, &scripts, &[(0, 0), (1, 1), (100, 0)]).await;
    assert_eq!(record.fetches.len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_fetch_from_before_variants_were_known_is_shared_before_its_head() {
    // The first is cut, so the third knows of no variant while the second is on its way.
    let scripts = [Script { fate: Fate::Cut, ..QUICK }, Script { head_after: 100, ..QUICK }, SLOW];
    let reads = [(0, 0), (1, 1), (50, 0), (200, 0)];
    let record = play(Resource { varies: true, ..resource() }, &scripts, &reads).await;
    assert_eq!(record.fetches.len(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_revalidation_is_shared_after_the_last_variant_has_gone() {
    let reads = [(0, 0), (12_900, 0), (13_100, 0), (13_200, 0)];
    let record = play(Resource { varies: true, ..resource() }, &[QUICK, SLOW], &reads).await;
    assert_eq!(record.fetches.len(), 2);
}
