//! After any mix of concurrent reads, writes and refreshes, the cached list equals the upstream's.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Value, json};
use staleway::test_support::ManualClock;

use super::{USERS, counted, on_disk, rig_with};
use crate::support::{Origin, Reply, Request, Response, ok, status};

/// Values by id.
type Items = BTreeMap<u64, u64>;

pub const FALLBACKS: [&str; 2] = ["fallback = 'invalidate'", "fallback = 'stale'"];

/// An API that takes its time before and after each change, as the request's `X-Request-Id` says.
pub struct Api(Arc<Mutex<Items>>);

impl Api {
    /// Each call moves the clock a little, since a list and its refresh cannot be asked for at the same instant.
    pub fn on(origin: &Origin, clock: Arc<ManualClock>) -> Self {
        let items = Arc::new(Mutex::new((0..4).map(|id| (id, 0)).collect::<Items>()));
        let api = Self(items.clone());
        origin.reply_with(move |seen| {
            clock.advance(Duration::from_millis(1));
            let mut luck = fastrand::Rng::with_seed(seen.header("x-request-id").parse().unwrap_or(0));
            std::thread::sleep(Duration::from_micros(luck.u64(..3000)));
            let id = seen.target.strip_prefix("/users/").and_then(|id| id.parse().ok());
            let reply = answer(&mut items.lock(), &seen.method, id, &mut luck);
            std::thread::sleep(Duration::from_micros(luck.u64(..3000)));
            reply
        });
        api
    }

    /// Concurrent creates may be listed in either order.
    pub fn agrees_with(&self, read: &Response) -> bool {
        let pair = |item: &Value| item["id"].as_u64().zip(item["n"].as_u64()).expect("an item");
        let mut listed: Vec<_> = read.json().as_array().expect("a list").iter().map(pair).collect();
        listed.sort_unstable();
        listed.into_iter().eq(self.0.lock().clone())
    }
}

fn answer(items: &mut Items, method: &str, id: Option<u64>, luck: &mut fastrand::Rng) -> Reply {
    let (n, mishap) = (luck.u64(4..1 << 50), luck.u8(..16));
    let item = |id, n| json!({ "id": id, "n": n });
    let reply = match (method, id) {
        ("GET", _) => return ok(Value::from_iter(items.iter().map(|(id, n)| item(*id, *n))).to_string()),
        _ if mishap == 0 => return status(500),
        ("DELETE", Some(id)) if items.remove(&id).is_some() => status(204),
        ("DELETE", _) => return status(404),
        _ => {
            let id = id.unwrap_or(n);
            status(if items.insert(id, n).is_some() { 200 } else { 201 }).body(item(id, n).to_string())
        }
    };
    if mishap == 1 { status(504) } else { reply }
}

/// Four clients at once. `request` is given a client's number, and `expire` makes the list stale.
pub fn rage(seed: u64, request: impl Fn(u64, &str, &str) -> Request + Sync, expire: impl Fn() + Sync) {
    let client = |number| {
        let mut luck = fastrand::Rng::with_seed(seed * 4 + number);
        for _ in 0..luck.u8(1..4) {
            let item = format!("/users/{}", luck.u8(..4));
            let request = match luck.u8(..12) {
                // In a mixed round, some read usually repairs what writes to one item got wrong.
                _ if seed.is_multiple_of(3) => request(number, "PUT", "/users/0"),
                0..2 => request(number, "GET", "/users"),
                2 => request(number, "GET", "/users").cc("no-cache"),
                3 => {
                    expire();
                    request(number, "GET", "/users")
                }
                4..6 => request(number, "POST", "/users"),
                6..8 => request(number, "DELETE", &item),
                _ => request(number, "PUT", &item),
            };
            request.header("X-Request-Id", luck.u64(..)).send();
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|number| _ = scope.spawn(move || client(number))));
}

#[test]
fn the_cached_list_ends_up_equal_to_the_upstreams() {
    let directory = tempfile::TempDir::new().unwrap();
    let [invalidate, stale] = FALLBACKS.map(|fallback| format!("{USERS}{fallback}"));
    for rig in [rig_with(&invalidate), rig_with(&stale), on_disk(&invalidate, &directory)] {
        let (api, mut hits) = (Api::on(&rig.origin, rig.clock.clone()), 0);
        for seed in 0..90 {
            rage(seed, |_, method, target| rig.request(method, target), || rig.advance(61));
            rig.settle();
            let read = rig.get("/users").send();
            // Only the stale fallback may serve a list that lacks a write, and it says so.
            let may_lag = rig.toml.contains("'stale'") && read.says("detail=stale-while-revalidate");
            assert!(may_lag || api.agrees_with(&read), "seed {seed}: {read:?}");
            hits += u32::from(read.says("hit") && !may_lag);
            rig.settle();
            assert!(api.agrees_with(rig.get("/users").send().hit()), "seed {seed}");
        }
        assert!(hits > 3 && counted(&rig, "patches", "") > 15, "{hits} hits: too little was patched");
    }
}
