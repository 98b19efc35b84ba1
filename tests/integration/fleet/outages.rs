//! No request needs Redis, and sharing resumes by itself.

use rustix::process::Signal;
use serde_json::json;

use super::{Fleet, Instance, LOG, everywhere, on};
use crate::support::{Gate, Servers, Setup, Topology, eventually, fresh};

impl Fleet {
    #[track_caller]
    fn serves_alone(&self, instance: &Instance, target: &str) {
        self.origin.reply(fresh("alone"));
        instance.get(target).send().is(200, "alone").stored();
        instance.get(target).send().hit();
        instance.request("PUT", target).body("").send().status(200);
        instance.get(target).send().forwarded();
    }

    #[track_caller]
    fn shares_and_purges_again(&self, a: &Instance, b: &Instance) {
        self.shares_again(&[a, b], "/again");
        a.purge(json!({ "url": "/again" }));
        b.loses("/again");
    }
}

#[test]
fn down_at_the_start() {
    everywhere(|fleet| {
        fleet.redis.kill();
        let [a, b] = [(); 2].map(|()| fleet.launch("", ""));
        fleet.serves_alone(&a, "/");
        assert!(a.metric("errors_total") > 0.0);
        fleet.redis.restart();
        fleet.shares_and_purges_again(&a, &b);
    });
}

#[test]
fn dead_under_a_waiter_and_restarted_empty() {
    everywhere(|fleet| {
        let ([a, b], gate) = (fleet.join(""), Gate::new());
        fleet.prime(&[&a, &b], "/kept", fresh("v1"));
        fleet.origin.reply(fresh("slow").held(&gate));
        let holding = a.get("/slow").start();
        gate.reached_by(1);
        fleet.origin.reply(fresh("own"));
        let waiting = b.get("/slow").start();
        b.counts("lease_waits_total", 1);
        fleet.redis.kill();
        waiting.finish().is(200, "own");
        gate.open();
        holding.finish().is(200, "slow");
        fleet.serves_alone(&a, "/");
        fleet.redis.restart();
        fleet.shares_and_purges_again(&a, &b);
        b.get("/kept").send().is(200, "v1").hit();
    });
}

#[test]
fn frozen_it_is_skipped_and_no_lease_is_left_behind() {
    everywhere(|fleet| {
        let [a, b] = fleet.join("stale_if_error = '1h'");
        fleet.prime(&[&a, &b], "/", fresh("v1"));
        fleet.advance(61);
        fleet.redis.signal(Signal::STOP);
        // The claim waits in the socket, and is carried out at the thaw.
        a.get("/").send().stored();
        assert_eq!(a.metric("connected"), 0.0);
        let sent = a.metric("duration_seconds_count");
        fleet.serves_alone(&a, "/other");
        assert_eq!(a.metric("duration_seconds_count"), sent);
        fleet.redis.signal(Signal::CONT);
        a.has_contact(true);
        // Kept from lapsing, so that only its release ends it.
        fleet
            .redis
            .names("*:lease:*")
            .iter()
            .for_each(|lease| fleet.redis.ask(&format!("PEXPIRE {lease}"), 60_000));
        fleet.has_no_lease();
        fleet.shares_and_purges_again(&a, &b);
    });
}

#[test]
fn full_it_still_serves_and_purges_and_does_not_grow() {
    everywhere(|fleet| {
        let [a, b, c] = fleet.join("");
        for url in ["/read", "/hard", "/soft"] {
            fleet.prime(&[&a, &b], url, fresh("old"));
        }
        let indexed = || fleet.redis.ask::<u64>("ZCARD", "staleway:1:{fleet}:index");
        let before = indexed();
        fleet.redis.tell_all("CONFIG SET maxmemory 1");
        a.get("/new").send().is(200, "old").stored();
        a.counts("dropped_total", 1);
        assert_eq!(indexed(), before);
        c.get("/read").send().hit();
        assert_eq!(a.purge(json!({ "url": "/soft", "soft": true })), json!({ "purged": 1 }));
        assert_eq!(a.purge(json!({ "url": "/hard" })), json!({ "purged": 1 }));
        b.loses("/hard");
        assert_eq!(a.metric("purges_unsent"), 0.0);
        for url in ["/hard", "/soft"] {
            c.get(url).send().forwarded();
        }
        fleet.redis.tell_all("CONFIG SET maxmemory 0");
        fleet.shares_and_purges_again(&a, &b);
    });
}

impl Fleet {
    /// After the log is lost, a write can fall into the moment in which an instance makes contact anew.
    #[track_caller]
    fn comes_to_share(&self, a: &Instance, b: &Instance, stem: &str) {
        self.origin.reply(fresh("good"));
        let mut targets = (0..).map(|number| format!("/{stem}/{number}"));
        eventually("an entry is shared", || {
            let target = targets.next().expect("a target");
            a.get(&target).send().is(200, "good");
            b.get(&target).send().is(200, "good").says("hit")
        });
    }
}

#[test]
fn flushed_a_purge_right_after_it_still_arrives() {
    everywhere(|fleet| {
        let [a, b] = fleet.join("");
        fleet.prime(&[&a, &b], "/", fresh("old"));
        fleet.redis.tell_all("FLUSHALL");
        fleet.redis.tell_all("SCRIPT FLUSH");
        a.purge(json!({ "url": "/" }));
        b.loses("/");
        fleet.comes_to_share(&a, &b, "after");
    });
}

#[test]
fn garbage_under_every_key_is_a_miss() {
    everywhere(|fleet| {
        let keys = "rate_limit = '1000/1s'";
        let ([a], spoilers) = (
            fleet.join(keys),
            ["HSET {} r0 junk", "HSET {} v0 junk", "HSET {} m0 junk", "SET {} junk", "SET {} junk EX 600"],
        );
        for (number, spoiler) in spoilers.into_iter().enumerate() {
            let url = format!("/{number}");
            fleet.prime(&[&a], &url, fresh("old"));
            let mut names = fleet.entries();
            if spoiler.starts_with("SET") {
                names = names
                    .iter()
                    .map(|entry| format!("{entry}:lease:0"))
                    .chain(fleet.redis.names("*"))
                    .collect();
                names.extend(["signals", "pauses"].map(|name| format!("staleway:1:{{fleet}}:{name}")));
            }
            names.iter().for_each(|name| fleet.redis.ask(&spoiler.replace("{}", name), &[] as &[&str]));
            let [b] = fleet.join(keys);
            fleet.origin.reply(fresh("new"));
            b.get(&url).send().is(200, "new");
            fleet.comes_to_share(&a, &b, &format!("after{number}"));
        }
    });
}

fn survives(change_of_master: fn(&mut Servers)) {
    on(&[Topology::Sentinel, Topology::Cluster], &Setup { replica: true, ..Setup::default() }, |fleet| {
        let [a, b] = fleet.join("");
        for url in ["/kept", "/purged"] {
            fleet.prime(&[&a, &b], url, fresh("old"));
        }
        change_of_master(&mut fleet.redis);
        a.purge(json!({ "url": "/purged" }));
        fleet.serves_alone(&a, "/");
        b.loses("/purged");
        eventually("the new master has the purge", || {
            let log: Vec<(String, Vec<Vec<u8>>)> = fleet.redis.ask(&format!("XRANGE {LOG} -"), "+");
            log.iter().any(|(_, fields)| String::from_utf8_lossy(&fields.concat()).contains("/purged"))
        });
        fleet.comes_to_share(&a, &b, "after");
        let [newcomer] = fleet.join("");
        newcomer.get("/kept").send().is(200, "old").hit();
        newcomer.get("/purged").send().forwarded();
        assert_eq!(b.metric("log_resets_total"), 0.0);
    });
}

#[test]
fn a_failover_keeps_the_entries_and_the_log() {
    survives(Servers::fail_over);
}

#[test]
fn a_purge_that_went_to_a_replaced_master_is_sent_again() {
    survives(Servers::switch_over);
}
