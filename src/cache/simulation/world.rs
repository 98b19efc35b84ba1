//! One cache, and the events that befall it.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::client::Request;
use super::origin::{Resource, Script, Scripted};
use super::record::{Moment, PurgeKind, Purged, Record};
use crate::cache::lists::patch::is_being_fetched;
use crate::cache::{Backend, Cache, offline_origin};
use crate::config::Config;
use crate::model::{Clock, IndexRange, Purge, RedisTimeBudget, Scope, SoftPurge, Timestamp};
use crate::store::Store;
use crate::telemetry::Telemetry;

const EVENTS: usize = 40;
const RESOURCES: usize = 3;
pub const MAX_OBJECT: usize = 12_000;
pub const KEEP: u64 = 8;
pub const START: Timestamp = Timestamp::from_millis(1_800_000_000_000);
const HOUR: Duration = Duration::from_secs(3600);

/// What a reload can change. A `ttl` also makes the sharing `per-caller`.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub ttl: Option<u64>,
    pub is_limited: bool,
    /// It has a replica, a fallback, `retries` and `max_wait`.
    pub fails_over: bool,
}

const SETUPS: [Setup; 6] = [
    Setup { ttl: None, is_limited: false, fails_over: false },
    Setup { ttl: None, is_limited: false, fails_over: false },
    Setup { ttl: None, is_limited: true, fails_over: false },
    Setup { ttl: Some(1), is_limited: false, fails_over: false },
    Setup { ttl: Some(4), is_limited: false, fails_over: false },
    Setup { ttl: None, is_limited: false, fails_over: true },
];

/// For each setup, with ample memory and with little.
static CONFIGS: LazyLock<[[Config; 2]; 6]> = LazyLock::new(|| {
    let config = |Setup { ttl, is_limited, fails_over }, memory| {
        let ttl = ttl.map_or(String::new(), |ttl| format!("ttl = {ttl}\nrefresh_ahead = 0.5"));
        let limit = if is_limited { "max_concurrency = 2" } else { "" };
        let failover =
            "replicas = 'http://b.test'\nfallbacks = 'http://c.test'\nretries = 1\nmax_wait = '1s'";
        let failover = if fails_over { failover } else { "" };
        let text = format!(
            "refresh = {{ workers = 2, queue = 2 }}\n\
             [upstreams.a]\nurl = 'http://a.test'\ntimeout = 3\nquery_only = 'q'\nkeep = {KEEP}\n{ttl}\n{limit}\n{failover}"
        );
        let mut config = Config::from_toml(&text).unwrap();
        (config.store.memory, config.store.max_object) = (memory, MAX_OBJECT as u64);
        config
    };
    SETUPS.map(|setup| [16 << 20, 24_000].map(|memory| config(setup, memory)))
});

struct VirtualClock(Instant);

impl Clock for VirtualClock {
    fn now(&self) -> Timestamp {
        START + self.0.elapsed()
    }

    fn never_before(&self, _: Timestamp) {
        unreachable!("only a tier under memory moves the clock");
    }
}

pub struct World {
    pub cache: Arc<Cache>,
    pub site: Mutex<(Setup, Arc<Backend>)>,
    pub record: Mutex<Record>,
    pub rng: Mutex<Rng>,
    /// For the next calls. Later ones go by chance.
    pub scripts: Mutex<VecDeque<Script>>,
    pub percent_faulty: u8,
    /// Each write's resource, and when the origin applied it.
    pub writes: Mutex<Vec<(usize, Option<Moment>)>>,
    began: Instant,
    steps: AtomicU64,
}

pub fn pick<T: Copy>(rng: &mut Rng, options: &[T]) -> T {
    options[usize::from(rng.u8(..options.len() as u8))]
}

impl World {
    pub fn random(seed: u64) -> Arc<Self> {
        let mut rng = Rng::with_seed(seed);
        let resources = (0..RESOURCES).map(|_| Resource::random(&mut rng)).collect();
        let (is_cramped, percent_faulty) = (rng.u8(..3) == 0, pick(&mut rng, &[0, 10, 40]));
        let world =
            Self::new(Record { resources, is_cramped, ..Record::default() }, percent_faulty, rng.fork());
        world.load(pick(&mut rng, &[0, 1, 2, 3, 4, 5]));
        world
    }

    pub fn new(record: Record, percent_faulty: u8, rng: Rng) -> Arc<Self> {
        let (config, began) = (&CONFIGS[0][usize::from(record.is_cramped)], Instant::now());
        let clock = Arc::new(VirtualClock(began));
        let store = Store::open(&config.store, clock.clone()).unwrap();
        let cache = Cache::new(config, clock, store, Telemetry::default());
        let unplugged = Backend::new(Arc::clone(&config.upstreams[0]), offline_origin(), &cache, 0);
        let world = Arc::new(Self {
            site: Mutex::new((SETUPS[0], Arc::new(unplugged))),
            cache,
            record: record.into(),
            rng: rng.into(),
            scripts: Mutex::default(),
            percent_faulty,
            writes: Mutex::default(),
            began,
            steps: AtomicU64::new(0),
        });
        world.load(0);
        world
    }

    pub fn now(&self) -> Moment {
        Moment { ms: self.began.elapsed().as_millis() as u64, step: self.steps.fetch_add(1, Relaxed) }
    }

    fn load(self: &Arc<Self>, setup: usize) {
        let (upstream, origin) =
            (Arc::clone(&CONFIGS[setup][0].upstreams[0]), Scripted(Arc::downgrade(self)));
        let origin = origin.into_service(upstream.endpoints().count());
        let (mut backend, mut site) = (Backend::new(upstream, origin, &self.cache, 0), self.site.lock());
        backend.inherit_state(&site.1);
        *site = (SETUPS[setup], Arc::new(backend));
    }

    pub async fn play(self: Arc<Self>) -> Record {
        let (mut rng, mut tasks) = (self.rng.lock().fork(), JoinSet::new());
        for _ in 0..EVENTS {
            let (world, resource) = (Arc::clone(&self), pick(&mut rng, &[0, 0, 0, 0, 1, 1, 2]));
            match rng.u8(..40) {
                0 | 1 => drop(tasks.spawn(world.write(resource))),
                2..=4 => drop(tasks.spawn(world.purge(resource, rng.fork()))),
                5 => {
                    self.load(pick(&mut rng, &[0, 1, 2, 3, 4, 5]));
                    self.record.lock().reloads += 1;
                }
                6 if rng.bool() => {
                    self.cache.store.forget();
                    self.note_purge((0..RESOURCES).collect(), PurgeKind::Eviction, self.now());
                }
                _ => drop(tasks.spawn(world.read(Request::random(&mut rng, resource)))),
            }
            match pick(&mut rng, &[0, 0, 0, 1, 1, 5, 20, 20, 280, 280, 1_000, 3_000]) {
                0 if rng.bool() => {}
                0 => tokio::task::yield_now().await,
                pause => sleep(Duration::from_millis(pause)).await,
            }
            // Or moka would choose the moment of its evictions by the real clock.
            self.cache.store.maintain();
        }
        self.wind_up(tasks).await
    }

    async fn purge(self: Arc<Self>, resource: usize, mut rng: Rng) {
        let (scope, resources) = match rng.u8(..5) {
            0 => (Scope::everything(), (0..RESOURCES).collect()),
            1 | 2 => (Scope::Tag("even".into()), (0..RESOURCES).step_by(2).collect()),
            _ => (Scope::Url(format!("/{resource}?apikey=***").into()), vec![resource]),
        };
        let soft_purge = (rng.u8(..3) == 0).then(|| SoftPurge { at: self.cache.now(), last_resort: false });
        let from = self.now();
        self.cache
            .store
            .purge(&[Purge { upstream: None, scope, soft_purge }], &RedisTimeBudget::default())
            .await;
        self.note_purge(
            resources,
            if soft_purge.is_some() { PurgeKind::Soft } else { PurgeKind::Hard },
            from,
        );
    }

    pub fn note_purge(&self, resources: Vec<usize>, kind: PurgeKind, from: Moment) {
        self.record.lock().purges.push(Purged { resources, kind, from, acknowledged: self.now() });
    }

    /// Lets everything run out, and notes what is left.
    pub async fn wind_up(&self, clients: JoinSet<()>) -> Record {
        let a_client_waits = timeout(HOUR, clients.join_all()).await.is_err();
        sleep(HOUR).await;
        let (cache, activity) = (&self.cache, self.cache.activity());
        let entries = cache.store.in_memory(&IndexRange::Prefix("".into()), usize::MAX);
        let stuck = [
            ("a client", a_client_waits || activity.waiters > 0),
            (
                "a fetch",
                activity.fetches > 0 || self.record.lock().fetches.iter().any(|it| it.ended.is_none()),
            ),
            ("a flight", entries.iter().any(|entry| is_being_fetched(cache, entry))),
            ("a place in the pool", activity.refreshes > 0),
            ("an entry's gate", entries.iter().any(|entry| !entry.refresh.is_open(cache.now()))),
            ("max_concurrency", self.site.lock().1.limits.is_saturated(&Default::default())),
        ];
        drop(entries);
        cache.store.purge(&[Purge::everything()], &RedisTimeBudget::default()).await;
        let memory = cache.store.memory_use();
        Record {
            stuck: stuck.into_iter().filter_map(|(what, is_stuck)| is_stuck.then_some(what)).collect(),
            memory_left: memory.used,
            evictions: memory.evictions,
            ..std::mem::take(&mut *self.record.lock())
        }
    }
}
