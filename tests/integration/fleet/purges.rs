//! Purges reach every instance, also one that was away.

use serde_json::json;
use tempfile::TempDir;

use super::{Fleet, Instance, LOG, everywhere};
use crate::support::{Gate, eventually, fresh, status};

fn disk_in(directory: &TempDir) -> String {
    format!("[store.disk]\npath = {:?}", directory.path())
}

impl Fleet {
    /// An instance whose login the test can take away.
    fn join_as_guest(&self) -> Instance {
        self.redis.tell_all("ACL SETUSER guest on >secret ~* +@all");
        self.launch("", "username = 'guest'\npassword = 'secret'").connected()
    }

    fn while_cut_off(&self, guest: &Instance, meanwhile: impl FnOnce()) {
        self.redis.tell_all("ACL SETUSER guest off");
        self.redis.tell_all("CLIENT KILL USER guest");
        guest.has_contact(false);
        meanwhile();
        self.redis.tell_all("ACL SETUSER guest on");
        guest.has_contact(true);
    }
}

#[test]
fn each_kind_and_a_write_reach_memory_disk_and_redis() {
    everywhere(|fleet| {
        let directory = TempDir::new().expect("a directory");
        let ([a], [b]) = (fleet.join(""), fleet.join(&disk_in(&directory)));
        let kinds = [
            json!({ "url": "/0" }),
            json!({ "prefix": "/1" }),
            json!({ "tag": "t2" }),
            json!(null),
            json!({ "upstream": "api" }),
            json!({ "all": true }),
        ];
        for (number, kind) in kinds.into_iter().enumerate() {
            let (url, other) = (format!("/{number}"), format!("/other/{number}"));
            fleet.prime(&[&a, &b], &other, fresh("other"));
            fleet.prime(&[&a, &b], &url, fresh("old").header("Cache-Tag", format!("t{number}")));
            if kind.is_null() {
                fleet.origin.reply(status(204));
                a.request("PUT", &url).body("new").send().status(204);
            } else {
                let outcome = a.purge(kind);
                assert!(outcome["purged"] != 0 && outcome["warning"].is_null(), "{outcome}");
            }
            b.loses(&url);
            fleet.prime(&[&b, &a], &url, fresh("new"));
            a.get(&url).send().is(200, "new");
            assert_eq!(b.get(&other).cc("only-if-cached").send().says("hit"), number < 4);
        }
    });
}

#[test]
fn a_soft_purge_leaves_stale_copies_and_an_instance_can_purge_what_it_never_had() {
    everywhere(|fleet| {
        let [a, b, purger] = fleet.join("stale_if_error = '1h'");
        fleet.prime(&[&a, &b], "/", fresh("v1"));
        assert_eq!(purger.purge(json!({ "url": "/", "soft": true }))["purged"], 1);
        fleet.origin.reply(status(503));
        eventually("the copy is stale", || b.get("/").send().is(200, "v1").says("detail=stale-if-error"));
        let [newcomer] = fleet.join("stale_if_error = '1h'");
        newcomer.get("/").send().is(200, "v1").rescued();
    });
}

#[test]
fn a_purge_beats_a_fetch_elsewhere_and_later_requests_do_not_wait_for_that() {
    everywhere(|fleet| {
        let ([a, b, c], slow, second) = (fleet.join(""), Gate::new(), Gate::new());
        fleet.origin.reply(fresh("old").held(&slow));
        let overtaken = a.get("/").start();
        slow.reached_by(1);
        let earlier = b.get("/").start();
        b.counts("lease_waits_total", 1);
        fleet.origin.reply(fresh("new").held(&second));
        b.purge(json!({ "url": "/" }));
        second.reached_by(1);
        let later = c.get("/").start();
        second.open();
        for pending in [earlier, later] {
            pending.finish().is(200, "new");
        }
        slow.open();
        overtaken.finish().is(200, "old");
        for instance in [a, b, c] {
            instance.get("/").send().is(200, "new").hit();
        }
        fleet.origin.was_called(2);
    });
}

#[test]
fn a_purge_by_tag_beats_a_fetch_whose_tags_are_not_known_yet() {
    everywhere(|fleet| {
        let ([a, b], gate) = (fleet.join(""), Gate::new());
        fleet.origin.reply(fresh("old").header("Cache-Tag", "t").held(&gate));
        let overtaken = a.get("/").start();
        gate.reached_by(1);
        b.purge(json!({ "tag": "t" }));
        fleet.origin.reply(fresh("new"));
        let later = b.get("/").start();
        gate.open();
        overtaken.finish().is(200, "old");
        later.finish().is(200, "new");
        a.get("/").send().is(200, "new");
    });
}

#[test]
fn after_a_disconnect_the_log_is_replayed_unless_it_has_moved_on() {
    everywhere(|fleet| {
        let ([a], b) = (fleet.join(""), fleet.join_as_guest());
        for url in ["/1", "/2", "/kept"] {
            fleet.prime(&[&a, &b], url, fresh("old"));
        }
        fleet.origin.reply(fresh("new"));
        fleet.while_cut_off(&b, || {
            a.purge(json!({ "url": "/1" }));
            b.get("/1").send().is(200, "old").hit();
        });
        b.get("/1").send().is(200, "new");
        assert_eq!((b.metric("log_resets_total"), b.page("/api/entries").contains("/kept")), (0.0, true));

        fleet.while_cut_off(&b, || {
            for url in ["/2", "/3"] {
                a.purge(json!({ "url": url }));
            }
            fleet.redis.ask::<()>(&format!("XTRIM {LOG} MAXLEN"), 1);
        });
        b.get("/2").send().is(200, "new");
        assert_eq!((b.metric("log_resets_total"), b.page("/api/entries").contains("/kept")), (1.0, false));
        b.get("/kept").send().is(200, "old").hit();
    });
}

#[test]
fn a_restart_from_disk_replays_the_log_before_it_serves() {
    everywhere(|fleet| {
        let directory = TempDir::new().expect("a directory");
        let ([a], [b]) = (fleet.join(""), fleet.join(&disk_in(&directory)));
        for url in ["/gone", "/kept"] {
            fleet.prime(&[&a, &b], url, fresh("old"));
        }
        drop(b);
        a.purge(json!({ "url": "/gone" }));
        fleet.entries().iter().for_each(|entry| fleet.redis.ask("DEL", entry));
        fleet.origin.reply(fresh("new"));
        let b = fleet.launch(&disk_in(&directory), "");
        b.get("/gone").send().is(200, "new");
        b.get("/kept").send().is(200, "old").hit();
    });
}

#[test]
fn copies_on_disk_from_a_run_that_never_reached_redis_are_not_trusted() {
    everywhere(|fleet| {
        let (directory, [a]) = (TempDir::new().expect("a directory"), fleet.join(""));
        fleet.origin.reply(fresh("old"));
        fleet
            .launch(&disk_in(&directory), "username = 'nobody'\npassword = 'wrong'")
            .get("/")
            .send()
            .stored();
        a.purge(json!({ "url": "/" }));
        fleet.origin.reply(fresh("new"));
        fleet.launch(&disk_in(&directory), "").get("/").send().is(200, "new");
    });
}

#[test]
fn a_purge_that_cannot_reach_redis_says_so_and_is_delivered_later() {
    everywhere(|fleet| {
        let [a, b] = fleet.join("");
        for url in ["/purged", "/written", "/kept"] {
            fleet.prime(&[&a, &b], url, fresh("old"));
        }
        fleet.redis.tell_all("SAVE");
        fleet.redis.kill();
        let outcome = a.purge(json!({ "url": "/purged" }));
        assert!(
            outcome["warning"].as_str().is_some_and(|it| it.contains("could not reach Redis")),
            "{outcome}"
        );
        a.request("DELETE", "/written").send().status(200);
        a.counts("purges_unsent", 2);
        fleet.redis.restart();
        fleet.origin.reply(fresh("new"));
        for url in ["/purged", "/written"] {
            b.loses(url);
            for instance in [&b, &a] {
                instance.get(url).send().is(200, "new");
            }
        }
        b.get("/kept").send().is(200, "old").hit();
        eventually("nothing is left to send", || a.metric("purges_unsent") == 0.0);
    });
}
