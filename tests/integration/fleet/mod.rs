//! Several instances around one Redis. Leases and the breaker run on real time, and entries age by a shared clock.

mod bounds;
mod fetches;
mod instance;
mod layout;
mod lists;
mod outages;
mod outbox;
mod pacing;
mod purges;
mod security;

use std::sync::Arc;
use std::time::Duration;

use staleway::test_support::ManualClock;

use self::instance::Instance;
use crate::support::{Origin, Reply, Servers, Setup, Topology, eventually, fresh};

const TOPOLOGIES: [Topology; 3] = [Topology::Standalone, Topology::Sentinel, Topology::Cluster];
const LOG: &str = "staleway:1:{fleet}:log";

struct Fleet {
    redis: Servers,
    origin: Origin,
    clock: Arc<ManualClock>,
}

fn everywhere(scenario: impl Fn(&mut Fleet) + Sync) {
    on(&TOPOLOGIES, &Setup::default(), scenario);
}

fn each_in_turn(scenario: impl Fn(&mut Fleet) + Sync) {
    for topology in TOPOLOGIES {
        on(&[topology], &Setup::default(), &scenario);
    }
}

/// Side by side, since the time goes into waiting. A failure's thread is named after its topology.
fn on(topologies: &[Topology], setup: &Setup, scenario: impl Fn(&mut Fleet) + Sync) {
    std::thread::scope(|scope| {
        for &topology in topologies {
            let scenario = &scenario;
            let run = move || {
                let redis = Servers::start(topology, setup.clone());
                scenario(&mut Fleet { redis, origin: Origin::start(), clock: ManualClock::new() });
            };
            std::thread::Builder::new()
                .name(format!("{topology:?}"))
                .spawn_scoped(scope, run)
                .expect("a thread");
        }
    });
}

impl Fleet {
    /// `keys` go in the table of the one upstream, and `redis` in `[store.redis]`.
    fn config(&self, keys: &str, redis: &str) -> String {
        let (origin, servers) = (self.origin.url(), self.redis.keys());
        format!("workers = 1\n[upstreams.api]\nurl = '{origin}'\n{keys}\n[store.redis]\n{servers}\n{redis}\n")
    }

    /// Does not wait for contact.
    fn launch(&self, keys: &str, redis: &str) -> Instance {
        Instance::in_process(&self.config(keys, redis), &self.clock)
    }

    #[track_caller]
    fn join<const N: usize>(&self, keys: &str) -> [Instance; N] {
        std::array::from_fn(|_| self.launch(keys, "").connected())
    }

    fn advance(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }

    /// Has the first instance fetch the reply, and the others read it from Redis.
    #[track_caller]
    fn prime(&self, instances: &[&Instance], target: &str, reply: Reply) {
        self.origin.reply(reply);
        instances[0].shares(|| _ = instances[0].get(target).send().stored());
        instances[1..].iter().for_each(|other| _ = other.get(target).send().hit());
        // A refresh that began sooner would wait for this fetch's lease, and then back off.
        self.has_no_lease();
    }

    #[track_caller]
    fn shares_again(&self, instances: &[&Instance], target: &str) {
        for instance in instances {
            instance.has_contact(true);
        }
        self.prime(instances, target, fresh("again"));
    }

    /// The keys of entries.
    fn entries(&self) -> Vec<String> {
        self.redis.names("staleway:1:{*}")
    }

    #[track_caller]
    fn has_no_lease(&self) {
        let is_held = |lease: &String| {
            self.redis.ask("EVAL", ("return redis.pcall('HEXISTS', KEYS[1], 'owner') == 1", 1, lease))
        };
        eventually("every lease is released", || !self.redis.names("*:lease:*").iter().any(is_held));
    }
}
