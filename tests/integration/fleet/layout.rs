//! What stands in Redis, for how long, and what a hit asks of it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use serde_json::json;
use staleway::test_support::ManualClock;

use super::{Fleet, Instance, LOG, everywhere, on};
use crate::support::{Setup, Topology, eventually, fresh, ok, status};

const DAY_MILLIS: i64 = 86_400_000;

impl Fleet {
    fn millis_left(&self, name: &str) -> i64 {
        self.redis.ask("PTTL", name)
    }

    /// Those that scripts make count too.
    fn calls_of(&self, command: &str) -> u64 {
        let start = format!("cmdstat_{command}:calls=");
        let calls = |stats: String| stats.split_once(&start)?.1.split(',').next()?.parse::<u64>().ok();
        self.redis.masters.iter().filter_map(|master| calls(master.ask("INFO commandstats"))).sum()
    }
}

#[test]
fn every_key_expires_and_use_renews_the_cap_on_forever() {
    everywhere(|fleet| {
        let keys = "ttl = 'forever'\nrate_limit = '100/1m'";
        let [a, b] = fleet.join(keys);
        fleet.prime(&[&a], "/", ok("v1").header("Cache-Tag", "t"));
        let [entry] = &fleet.entries()[..] else { panic!("not one entry") };
        let is_capped = || (29 * DAY_MILLIS..=30 * DAY_MILLIS).contains(&fleet.millis_left(entry));
        assert!(is_capped());
        let age = || {
            let fields: Vec<String> = fleet.redis.ask("HKEYS", entry);
            let field = fields.iter().find(|field| field.starts_with('v')).expect("a version");
            let version: String = fleet.redis.ask(&format!("HGET {entry}"), field);
            let ends = SystemTime::UNIX_EPOCH.elapsed().expect("a time").as_millis() + 600_000;
            fleet.redis.ask::<()>(&format!("HSET {entry} {field}"), format!("{} {ends}", &version[..24]));
            fleet.redis.ask::<()>(&format!("PEXPIRE {entry}"), 600_000);
        };
        age();
        b.get("/").send().hit();
        eventually("a read from Redis renews it", is_capped);
        age();
        b.get("/").send().hit();
        fleet.advance(2 * 86_400);
        eventually("a hit in memory renews it", is_capped);

        fleet.origin.reply(status(429).header("Retry-After", 100));
        a.get("/limited").send();
        a.purge(json!({ "url": "/", "soft": true }));
        eventually("there is a key of each lasting kind", || fleet.redis.names("*").len() >= 7);
        for name in fleet.redis.names("*") {
            let left = fleet.millis_left(&name);
            assert!(
                name.starts_with("staleway:1:") && left != -1 && left <= 31 * DAY_MILLIS,
                "{name}: {left}"
            );
        }
    });
}

#[test]
fn a_fresh_hit_in_memory_sends_no_command() {
    everywhere(|fleet| {
        let [a] = fleet.join("");
        fleet.prime(&[&a], "/", fresh("v1"));
        let (began, scripts, lookups) = (Instant::now(), fleet.calls_of("evalsha"), fleet.calls_of("hkeys"));
        (0..200).for_each(|_| _ = a.get("/").send().hit());
        assert!(lookups > 0 && fleet.calls_of("hkeys") == lookups);
        // An instance checks on the log once a second.
        assert!(fleet.calls_of("evalsha") - scripts <= began.elapsed().as_secs() + 1);
    });
}

/// Two entries, and a purge that has yet to erase one, as version 1 wrote them. The upstream is never asked.
#[test]
fn the_stored_format_is_still_read() {
    on(&[Topology::Standalone], &Setup::default(), |fleet| {
        let commands: Vec<Vec<String>> =
            serde_json::from_str(include_str!("../../fixtures/fleet-v1.json")).expect("JSON");
        let bytes = |word: &String| match word.strip_prefix("hex:") {
            Some(hex) => (0..hex.len())
                .step_by(2)
                .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).expect("hex"))
                .collect(),
            None => word.as_bytes().to_vec(),
        };
        for command in &commands {
            fleet.redis.ask::<()>("", command.iter().map(bytes).collect::<Vec<_>>());
            fleet.redis.ask::<()>(&format!("EXPIRE {}", command[1]), 600);
        }
        let config = fleet.config("ttl = 'forever'", "").replace(&fleet.origin.url(), "http://origin.test");
        let clock = ManualClock::at(SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000));
        let [reader, purger] = [(); 2].map(|()| Instance::in_process(&config, &clock).connected());
        let stored = |url| reader.get(url).cc("only-if-cached").send();
        stored("/purged").status(504);
        stored("/kept").is(200, "kept").has("etag", "\"1\"");
        assert_eq!(purger.purge(json!({ "tag": "red" }))["purged"], 1);

        purger.purge(json!({ "url": "/purged" }));
        let log: Vec<(String, BTreeMap<String, Vec<u8>>)> = fleet.redis.ask(&format!("XRANGE {LOG} -"), "+");
        let [_, (_, old), _, (_, new)] = &log[..] else { panic!("{log:?}") };
        assert!(old.keys().eq(new.keys()) && old["purges"] == new["purges"], "{log:?}");
    });
}
