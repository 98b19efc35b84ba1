//! What a full Redis, a large body and a wildcard may cost.

use std::collections::BTreeMap;

use super::{Fleet, Instance, LOG, each_in_turn, everywhere, on};
use crate::support::{Setup, Topology, eventually, fresh, status};

const INDEX: &str = "staleway:1:{fleet}:index";
const WILDCARD: &str = "[[upstreams.api.routes]]\npath = '/write'\ninvalidates = '/users/*/orders'";

impl Fleet {
    fn marks(&self) -> Vec<Vec<u8>> {
        self.redis.ask(&format!("ZRANGEBYLEX {INDEX}"), ("[\0", "(\u{1}"))
    }

    fn store_many(&self, instance: &Instance, urls: impl Iterator<Item = String>) {
        let mut writes = instance.metric("writes_total") as u32;
        for url in urls {
            instance.get(&url).send().stored();
            writes += 1;
        }
        instance.counts("writes_total", writes);
    }
}

#[test]
fn the_index_sheds_the_members_of_entries_that_redis_has_evicted() {
    on(&[Topology::Standalone, Topology::Cluster], &Setup::default(), |fleet| {
        let [a] = fleet.join("");
        fleet.origin.reply(fresh("v1").header("Surrogate-Key", "a b c d e f g h i"));
        fleet.store_many(&a, (0..50).map(|number| format!("/old/{number}")));
        fleet.has_no_lease();
        fleet.entries().iter().for_each(|entry| fleet.redis.ask("DEL", entry));
        fleet.store_many(&a, (0..100).map(|number| format!("/new/{number}")));
        eventually("only the live entries and `!` are left", || {
            fleet.redis.ask::<u64>("ZCARD", INDEX) == 1001
        });
    });
}

#[test]
fn a_reset_is_logged_and_counted() {
    on(&[Topology::Standalone], &Setup::default(), |fleet| {
        let a = Instance::spawn(&fleet.config("", "")).connected();
        fleet.redis.ask::<()>("DEL", INDEX);
        a.counts("log_resets_total", 1);
        eventually("the log says so", || a.program().log().contains("the shared cache was reset"));
    });
}

#[test]
fn a_cluster_node_given_as_one_server_names_the_key_to_use() {
    on(&[Topology::Cluster], &Setup::default(), |fleet| {
        let keys = fleet.redis.keys();
        // The first node has the purge log, and the others redirect to it.
        for url in keys.split('\'').skip(1).step_by(2) {
            let a = Instance::spawn(&fleet.config("", "").replace(&keys, &format!("url = '{url}'")));
            eventually("the log says so", || a.program().log().contains("store.redis.cluster"));
        }
    });
}

#[test]
fn large_bodies_pass_through_no_script_and_many_at_once_are_all_read() {
    // Three at once can keep a small machine busy for longer than a request waits for Redis.
    each_in_turn(|fleet| {
        let ([a, b], body) = (fleet.join(""), Vec::from_iter(0..251).repeat(4000));
        fleet.origin.reply(fresh(&body));
        fleet.redis.tell_all("CONFIG SET slowlog-log-slower-than 0 slowlog-max-len 10000");
        fleet.store_many(&a, (0..12).map(|number| format!("/{number}")));
        let clients: Vec<_> = (0..24).map(|number| b.get(&format!("/{}", number % 12)).start()).collect();
        clients.into_iter().for_each(|client| _ = client.finish().is(200, &body));
        fleet.origin.was_called(12);
        assert_eq!(b.metric("errors_total"), 0.0);

        // The slow log cuts a long argument short, and says by how much.
        let mut large = 0;
        for master in &fleet.redis.masters {
            for (_, _, _, words, client, _) in
                master.ask::<Vec<(u64, u64, u64, Vec<Vec<u8>>, String, String)>>("SLOWLOG GET -1")
            {
                if words.iter().any(|word| String::from_utf8_lossy(word).contains("... (100")) {
                    assert!(words[0] == b"HSET" && client.starts_with("127."), "{client}");
                    large += 1;
                }
            }
        }
        assert_eq!(large, 12);
    });
}

#[test]
fn a_small_record_and_a_large_one_replace_each_other() {
    on(&[Topology::Standalone], &Setup::default(), |fleet| {
        let [a, b] = fleet.join("");
        for length in [100_000, 10, 200_000, 100_000] {
            fleet.origin.reply(fresh("x".repeat(length)));
            a.shares(|| _ = a.get("/").send().stored());
            b.get("/").send().is(200, "x".repeat(length));
            fleet.has_no_lease();
            fleet.advance(61);
        }
        fleet.origin.was_called(4);
    });
}

#[test]
fn a_wildcard_write_searches_nothing_while_its_sweep_rests_and_still_holds_for_a_new_instance() {
    everywhere(|fleet| {
        let [a] = fleet.join(WILDCARD);
        let write = || {
            fleet.origin.reply(status(204));
            a.request("POST", "/write").body("").send().status(204);
        };
        write();
        eventually("the first sweep is over", || fleet.marks().is_empty());
        let log: Vec<(String, BTreeMap<String, Vec<u8>>)> = fleet.redis.ask(&format!("XRANGE {LOG} -"), "+");
        // The write's purges are its own URL and then the glob, each after its length.
        let purges = &log[1].1["purges"];
        let glob = &purges[4 + usize::from(purges[0])..];
        let rest = format!("staleway:1:{{fleet}}:sweep:{:.32}", blake3::hash(glob).to_hex());
        fleet.redis.ask::<()>(&format!("HSET {rest} sweeping"), 1);
        fleet.redis.ask::<()>(&format!("PEXPIRE {rest}"), 600_000);

        for url in ["/users/1/orders", "/users/1/profile", "/users/2/orders"] {
            fleet.prime(&[&a], url, fresh("old"));
        }
        write();
        fleet.prime(&[&a], "/users/3/orders", fresh("new"));
        assert_eq!((fleet.entries().len(), fleet.marks().len()), (4, 1));

        // With the purge gone from the log, only its mark speaks against the old entries.
        assert_eq!(a.purge(serde_json::json!({ "url": "/other" }))["purged"], 0);
        fleet.redis.ask::<()>(&format!("XTRIM {LOG} MAXLEN"), 1);
        let status_of = |instance: &Instance, url| instance.get(url).cc("only-if-cached").send().status;
        let [b] = fleet.join(WILDCARD);
        assert_eq!(["/users/1/orders", "/users/1/profile"].map(|url| status_of(&b, url)), [504, 200]);

        fleet.redis.ask::<()>("DEL", &rest);
        let [c] = fleet.join(WILDCARD);
        eventually("a new instance sweeps", || fleet.marks().is_empty() && fleet.entries().len() == 2);
        assert_eq!(["/users/2/orders", "/users/3/orders"].map(|url| status_of(&c, url)), [504, 200]);
    });
}
