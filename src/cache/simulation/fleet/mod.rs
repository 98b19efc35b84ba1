//! Two instances with a disk each and one Redis, under random schedules of reads, writes, lists and outages.
//!
//! Disks and Redis take real time, so a seed fixes the events but not every race among them. Each `Instance` calls
//! one `Api`, whose resources are counters that writes raise. A client therefore knows the least that it may be
//! served, and checks each response as it gets it.

#![allow(clippy::duplicate_mod, reason = "the store's tests start servers too")]

mod api;
mod client;
mod instance;
#[allow(dead_code)]
#[path = "../../../../tests/integration/support/port.rs"]
mod port;
#[allow(dead_code)]
#[path = "../../../../tests/integration/support/servers.rs"]
mod servers;
#[allow(dead_code)]
#[path = "../../../../tests/integration/support/wait.rs"]
mod wait;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use self::api::{Api, Counter};
use self::instance::Instance;
use self::servers::{Servers, Setup, Topology};
use super::variable;
use super::world::pick;

const EVENTS: usize = 250;
const COUNTERS: [Counter; 3] = [Counter::Document(0), Counter::Document(1), Counter::List];
/// What the schedules must come to, or they prove little.
const SIGHTS: [&str; 6] = ["hit", "patched list", "truncated write", "refusal", "dropped write", "outage"];

/// What the clients of one schedule have seen.
#[derive(Default)]
struct Findings {
    breaches: Mutex<Vec<String>>,
    sights: Mutex<BTreeSet<&'static str>>,
}

fn set_outage(redis: &Servers, is_down: bool) {
    // Without scripts an instance can do nothing, and Redis keeps its data.
    redis.tell_all(if is_down { "ACL SETUSER default -@scripting" } else { "ACL SETUSER default +@all" });
}

fn play(seed: u64, findings: &Arc<Findings>) {
    let mut rng = Rng::with_seed(seed);
    let redis = Servers::start(Topology::Standalone, Setup::default());
    let api = Arc::new(Api::new(rng.fork()));
    let mut instances = [(); 2].map(|()| Instance::new(&redis.keys(), &api, findings));
    let mut is_down = false;
    for event in 0..EVENTS {
        let instance = &mut instances[rng.usize(..2)];
        let client = instance.client();
        let counter = pick(&mut rng, &COUNTERS);
        let caller = rng.usize(..2);
        match rng.u8(..100) {
            0..15 => instance.spawn(client.write(counter, caller, rng.u8(..4) == 0)),
            15..19 => instance.spawn(client.lose_access(event + 2)),
            19..30 => instance.spawn(client.read_without_access()),
            30..35 => instance.forget(),
            35..37 => instance.restart(),
            37 => {
                is_down = !is_down;
                set_outage(&redis, is_down);
                findings.sights.lock().insert("outage");
            }
            _ => instance.spawn(async move { _ = client.read(counter, caller).await }),
        }
        std::thread::sleep(Duration::from_millis(pick(&mut rng, &[0, 0, 1, 5, 30])));
    }

    set_outage(&redis, false);
    instances.iter_mut().for_each(Instance::finish_requests);
    let deadline = std::time::Instant::now() + wait::DEADLINE;
    for instance in &instances {
        for (counter, caller) in COUNTERS.into_iter().flat_map(|counter| [(counter, 0), (counter, 1)]) {
            while instance.block_on(instance.client().read(counter, caller)) != api.value(counter) {
                if std::time::Instant::now() > deadline {
                    return findings
                        .breaches
                        .lock()
                        .push(format!("a write never reached an instance: {counter:?}"));
                }
                std::thread::sleep(Duration::from_millis(20));
            }
        }
    }
}

#[test]
fn the_invariants_hold_with_disks_redis_and_lists() {
    let only = variable("SEED");
    let findings = Arc::new(Findings::default());
    for seed in only.map_or(0..variable("FLEET_SCHEDULES").unwrap_or(6), |seed| seed..seed + 1) {
        play(seed, &findings);
        let breaches = findings.breaches.lock().join("\n");
        assert!(breaches.is_empty(), "{breaches}\nto see it alone: SEED={seed} cargo test --lib with_disks");
    }
    let missed: Vec<_> = SIGHTS.iter().filter(|sight| !findings.sights.lock().contains(*sight)).collect();
    assert!(only.is_some() || missed.is_empty(), "no schedule came to these: {missed:?}");
}
